//! Printing the results.

use recover_tests::binary::Report;

use super::Results;
use super::contender::{Contender, Limit};
use super::measure::Measurement;

pub(super) fn print(results: &Results) {
    println!("{:<26}{:>9}{:>14}{:>15}{:>14}", "", "seconds", "resident MiB", "anonymous MiB", "time / ours");
    let ours = &results[0].1;
    for (contender, result) in results {
        let (name, ratio) = (contender.to_string(), result.seconds / ours.seconds);
        let (resident, anonymous) = (result.resident_kib / 1024, result.anonymous_kib / 1024);
        println!("{name:<26}{:>9.2}{resident:>14}{anonymous:>15}{ratio:>14.2}", result.seconds);
    }
    let single = results.iter().find(|(contender, _)| *contender == Contender::Recover(Limit::OneThread));
    print_phases(ours, single.map(|(_, result)| result));
}

/// The serial share follows from Amdahl's law, so waiting for the device counts as serial.
fn print_phases(ours: &Measurement, single: Option<&Measurement>) {
    let phases = |result: &Measurement| {
        let seconds = &result.report.as_ref()?.seconds;
        Some([seconds.survey, seconds.redo, seconds.rollback, seconds.write])
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from) as f64;
    for (position, name) in ["survey", "redo", "rollback", "write"].into_iter().enumerate() {
        let Some(seconds) = phases(ours).map(|all| all[position]) else { return };
        print!("  {name:<24}{seconds:>9.2}");
        match single.and_then(phases).map(|all| all[position]).filter(|alone| *alone >= 0.05 && threads > 1.0)
        {
            Some(alone) => {
                let serial = ((threads * seconds / alone - 1.0) / (threads - 1.0)).clamp(0.0, 1.0);
                println!("   {alone:.2} on one thread: {:.0}% serial", serial * 100.0);
            }
            None => println!(),
        }
    }
}

pub(super) fn print_growth(full: &Results, tenth: &Results) {
    let records = |report: &Report| report.redo.records + report.rows_rolled_back();
    let [full, tenth] = [full, tenth]
        .map(|results| results[0].1.seconds * 1e9 / results[0].1.report.as_ref().map_or(0, records) as f64);
    println!("{full:.0} ns a record, and {tenth:.0} at a tenth of the size: {:.2} times", full / tenth);
}
