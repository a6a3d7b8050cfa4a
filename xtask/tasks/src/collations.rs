//! Derives the data of `recover-collation` from the servers. `docs/contributing/collations.md` describes the method.

mod catalog;
mod characters;
mod contractions;
mod legacy;
mod store;
mod table;
mod unicode;

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use recover_tests::files::{scratch, workspace};
use recover_tests::server::{Connection, Installation, Server, Setup};

use catalog::{Collation, Scheme};
use store::Store;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Write nothing: compare the stored tables with fresh ones, then test every collation on both servers
    #[arg(long)]
    check: bool,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let mut store = Store::default();
    let newer = ask(Installation::newer()?, |connection, setup| derive(connection, setup, &mut store))?;
    // Equal tables get equal numbers, so equal lines mean equal weights.
    for (id, line) in ask(Installation::obtain()?, |connection, setup| derive(connection, setup, &mut store))?
    {
        ensure!(newer.get(&id) == Some(&line), "the servers disagree: {line:?} and {:?}", newer.get(&id));
    }

    let heading =
        "# Written by `cargo xtask collations`. Id, name, scheme, padding, a table for each level.\n";
    let list = newer.values().fold(heading.to_owned(), |list, line| list + line + "\n");
    let characters = ask(Installation::newer()?, |connection, _| characters::derive(connection))?;
    for (name, contents) in [
        ("collations.tsv", list.into_bytes()),
        ("weights.bin", store.into_file()),
        ("characters.tsv", characters.into_bytes()),
    ] {
        let path = workspace().join("crates/collation/data").join(name);
        println!("{name}: {} bytes", contents.len());
        if options.check {
            ensure!(fs::read(&path)? == contents, "{name} is out of date: run `cargo xtask collations`");
        } else {
            fs::write(&path, contents)?;
        }
    }
    if options.check { test_every_collation() } else { Ok(()) }
}

/// Puts `questions` to a new server.
fn ask<T>(
    installation: Installation,
    questions: impl FnOnce(&mut Connection, &Setup) -> Result<T>,
) -> Result<T> {
    let setup = Setup::small()?.on(installation)?;
    let datadir = scratch()?;
    setup.install(datadir.path())?;
    let server = Server::start(&setup, datadir.path())?;
    questions(&mut server.connect()?, &setup)
}

/// The line of `collations.tsv` for each id that the server has.
fn derive(connection: &mut Connection, setup: &Setup, store: &mut Store) -> Result<BTreeMap<u16, String>> {
    let collations = catalog::list(connection)?;
    println!("{}: {} collations", setup.installation().version(), collations.len());
    let (unicode, legacy): (Vec<&Collation>, _) = collations.iter().partition(|it| it.is_unicode());
    let rule_words = contractions::rule_words(&server_program(setup.installation())?)?;
    let mut tables = unicode::derive(connection, &unicode, rule_words, store)?;
    for collation in legacy.into_iter().filter(|collation| collation.scheme != Scheme::Thai) {
        let table = legacy::derive(connection, collation).with_context(|| collation.name.clone())?;
        tables.insert(collation.id, vec![store.add(table)?]);
    }
    let line = |collation: &Collation| collation.line(tables.get(&collation.id).map_or(&[], Vec::as_slice));
    Ok(collations.iter().map(|collation| (collation.id, line(collation))).collect())
}

fn server_program(installation: &Installation) -> Result<Vec<u8>> {
    // The program may be the last argument of a loader.
    let command = installation.program("mariadbd")?;
    Ok(fs::read(command.get_args().last().unwrap_or(command.get_program()))?)
}

fn test_every_collation() -> Result<()> {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.args(["test", "--package", "recover-tests", "--test", "collation_order", "--", "--nocapture"]);
    let status = command.env("RECOVER_COLLATIONS", "all").current_dir(workspace()).status()?;
    ensure!(status.success(), "some collations differ from the servers'");
    Ok(())
}
