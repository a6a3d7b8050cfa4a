//! Rolls back one scenario in every collation of a server.

use anyhow::{Context, Result, ensure};
use recover_tests::server::Installation;
use recover_tests::{Scenario, collations};

use crate::sweep::Series;

const COLLATIONS_PER_CRASH: usize = 50;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(long, value_enum, default_value = "11.8")]
    server: Series,
    /// Only the collations whose name contains this
    #[arg(default_value = "")]
    name: String,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    Installation::obtain()?;
    let setup = options.server.setup()?;
    let mut names = collations::list(&mut Scenario::on(setup.clone())?.server().connect()?)?;
    names.retain(|name| name.contains(&options.name));
    ensure!(!names.is_empty(), "no collation has `{}` in its name", options.name);
    let mut rows = 0;
    for batch in names.chunks(COLLATIONS_PER_CRASH) {
        let range = format!("{} to {}", batch[0], batch[batch.len() - 1]);
        let report =
            collations::crash(&setup, batch).and_then(|crash| crash.judge()).context(range.clone())?;
        for table in batch.iter().flat_map(|name| [format!("test/v_{name}"), format!("test/c_{name}")]) {
            ensure!(report.rows_rolled_back_in(&table) > 0, "nothing was rolled back in {table}");
        }
        rows += report.rows_rolled_back();
        eprintln!("ok  {range}");
    }
    println!("{} collations without a difference; {rows} rows were rolled back", names.len());
    Ok(())
}
