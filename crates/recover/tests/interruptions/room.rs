//! A full disk: the refusal says how much room is needed, and that much is enough.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use recover::{Silent, recover};
use recover_storage::{Device, Disk, Operation, Storage};
use recover_tests::Scenario;

/// Has room for so many bytes of journal.
struct Small(u64, AtomicU64);

impl Device for Small {
    fn perform(&self, path: &Path, operation: Operation<'_>) -> io::Result<()> {
        if let Operation::Write { offset, bytes, .. } = operation
            && path.ends_with("recover.journal")
        {
            let end = offset + bytes.len() as u64;
            if end > self.0 {
                return Err(io::ErrorKind::StorageFull.into());
            }
            self.1.fetch_max(end, Ordering::Relaxed);
        }
        Disk.perform(path, operation)
    }
}

#[test]
fn the_room_that_a_refusal_asks_for_is_enough() -> Result<()> {
    let mut scenario = Scenario::new()?;
    for name in ["redone", "undone", "untouched"] {
        scenario.commit(&format!(
            "CREATE TABLE {name} (id INT PRIMARY KEY, c CHAR(250)) SELECT seq AS id, 'x' AS c FROM seq_1_to_12000"
        ))?;
    }
    scenario.leave_open("DELETE FROM undone")?;
    scenario.checkpoint()?;
    scenario.commit("UPDATE redone SET c = 'y'")?;
    let crash = scenario.crash()?;
    let run = |device: &Arc<Small>| {
        let mut options = crate::options(&crash.datadir());
        options.storage = Storage::new(device.clone());
        recover(&options, &Silent)
    };
    let message =
        run(&Arc::new(Small(200_000, AtomicU64::new(0)))).expect_err("there is no room").to_string();
    let number =
        message.split_once("needs up to ").and_then(|(_, rest)| rest.split_once(" MiB")).expect("it says").0;
    let asked = (number.parse::<f64>()? * f64::from(1 << 20)) as u64;
    let roomy = Arc::new(Small(asked, AtomicU64::new(0)));
    run(&roomy)?;
    // Redo may find its pages flushed, so only the share of the rollback is certain.
    assert!(asked < 8 * roomy.1.load(Ordering::Relaxed), "{message}");
    Ok(())
}
