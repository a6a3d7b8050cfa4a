//! Staged pages and noted file operations, once published, against a map of files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use recover_format::{PageNumber, SpaceId};
use recover_schema::TableName;
use recover_storage::Storage;

use super::{
    Contents, PAGE_SIZE, PAGES, clean_log, config, open, page, read_directory, setup, tablespace,
    write_directory,
};
use crate::publish::{OutputFolder, Plan};
use crate::{Rename, Setup, StagingPlace, TableFiles, Tablespaces};

const TABLES: u32 = 3;

/// Tables are given by their tablespace ids.
#[derive(Clone, Debug)]
enum Step {
    /// It may reach past the end of the file.
    Stage {
        table: u32,
        first: u32,
        count: u32,
        value: u8,
    },
    Free {
        table: u32,
        number: u32,
    },
    ExpectManyChanges(u32),
    Swap(u32, u32),
    MoveToNewSchema(u32),
    Delete(u32),
    SetFile(u32, Option<u8>),
}

fn step() -> impl Strategy<Value = Step> {
    let table = || 1..=TABLES;
    prop_oneof![
        6 => (table(), 1..PAGES, 1..PAGES, 1..u8::MAX).prop_map(|(table, first, count, value)| Step::Stage { table, first, count, value }),
        3 => (table(), 1..PAGES).prop_map(|(table, number)| Step::Free { table, number }),
        3 => table().prop_map(Step::ExpectManyChanges),
        2 => (table(), table()).prop_map(|(left, right)| Step::Swap(left, right)),
        1 => table().prop_map(Step::MoveToNewSchema),
        1 => table().prop_map(Step::Delete),
        2 => (0..TABLES * 2, any::<Option<u8>>()).prop_map(|(file, byte)| Step::SetFile(file, byte)),
    ]
}

struct Table {
    name: TableName,
    bytes: Vec<u8>,
}

struct Model {
    tables: BTreeMap<u32, Table>,
    other_files: Contents,
}

fn table_name(schema: &str, table: u32) -> TableName {
    TableName::new(format!("{schema}/t{table}").as_bytes()).unwrap()
}

fn definition(number: u32) -> PathBuf {
    format!("db/t{number}.frm").into()
}

impl Model {
    fn new() -> Self {
        let mut model = Self { tables: BTreeMap::new(), other_files: Contents::new() };
        model.other_files.insert("ibdata1".into(), tablespace(SpaceId::SYSTEM));
        for id in 1..=TABLES {
            model.tables.insert(id, Table { name: table_name("db", id), bytes: tablespace(SpaceId(id)) });
            model.other_files.insert(definition(id), b"definition".to_vec());
        }
        model
    }

    fn contents(&self) -> Contents {
        let tables =
            self.tables.values().map(|table| (table.name.file(Path::new(""), "ibd"), table.bytes.clone()));
        tables.chain(self.other_files.clone()).collect()
    }

    fn set_page(&mut self, id: u32, number: u32, page: &[u8]) {
        let bytes = &mut self.tables.get_mut(&id).unwrap().bytes;
        let start = number as usize * PAGE_SIZE;
        bytes.resize(bytes.len().max(start + PAGE_SIZE), 0);
        bytes[start..start + PAGE_SIZE].copy_from_slice(page);
    }

    fn rename(&mut self, id: u32, new_name: TableName) -> Rename {
        let old_name = std::mem::replace(&mut self.tables.get_mut(&id).unwrap().name, new_name.clone());
        Rename { space: SpaceId(id), old_names: vec![old_name], new_name }
    }

    /// Does the same to itself and to `spaces`. A step for a deleted table is left out.
    fn take(&mut self, step: &Step, spaces: &Tablespaces) {
        let files = TableFiles::of(spaces);
        let open = |id: u32| files.open(SpaceId(id), &self.tables.get(&id)?.name).unwrap();
        match *step {
            Step::Stage { table, first, count, value } => {
                let Some(space) = open(table) else { return };
                for number in first..first + count {
                    let page = page(space.id(), number, value);
                    space.stage(&[(PageNumber(number), &page)]).unwrap();
                    self.set_page(table, number, &page);
                }
            }
            Step::Free { table, number } => {
                let Some(space) = open(table) else { return };
                space.unstage(PageNumber(number));
                self.set_page(table, number, &page(space.id(), number, 0));
            }
            Step::ExpectManyChanges(table) => {
                let Some(space) = open(table) else { return };
                spaces.expect_changes(space.id(), PAGES.into()).unwrap();
            }
            Step::Swap(left, right) => {
                let Some((first, second)) = self.tables.get(&left).zip(self.tables.get(&right)) else {
                    return;
                };
                let names = [second.name.clone(), first.name.clone()];
                let renames: Vec<_> =
                    [left, right].into_iter().zip(names).map(|(id, name)| self.rename(id, name)).collect();
                files.rename(&renames).unwrap();
            }
            Step::MoveToNewSchema(table) => {
                let name = table_name("new", table);
                if self.tables.contains_key(&table) && self.tables.values().all(|other| other.name != name) {
                    files.rename(&[self.rename(table, name)]).unwrap();
                }
            }
            Step::Delete(table) => {
                let Some(Table { name, .. }) = self.tables.remove(&table) else { return };
                files.delete(SpaceId(table), &[name]).unwrap();
            }
            Step::SetFile(number, byte) => {
                spaces.files().set(&definition(number), byte.map(|byte| vec![byte])).unwrap();
                match byte {
                    Some(byte) => self.other_files.insert(definition(number), vec![byte]),
                    None => self.other_files.remove(&definition(number)),
                };
            }
        }
    }
}

/// Takes the steps on a new directory, and returns what that should lead to.
fn prepare(setup: Setup, steps: &[Step]) -> (Tablespaces, Contents) {
    let mut model = Model::new();
    write_directory(&setup.locations.datadir, &model.contents());
    let spaces = open(setup);
    for step in steps {
        model.take(step, &spaces);
    }
    (spaces, model.contents())
}

proptest! {
    #![proptest_config(config(60))]

    #[test]
    fn in_place_the_directory_becomes_the_model(steps in prop::collection::vec(step(), 0..20)) {
        let folder = tempfile::tempdir().unwrap();
        let datadir = folder.path().canonicalize().unwrap();
        let (spaces, expected) = prepare(setup(&datadir, Storage::default()), &steps);
        let mut plan = Plan::new(&spaces).unwrap();
        plan.write_journal(clean_log()).unwrap();
        plan.publish_in_place(&|_| {}).unwrap();
        prop_assert!(read_directory(&datadir) == expected);
    }

    #[test]
    fn an_output_is_the_model_and_its_source_stays(steps in prop::collection::vec(step(), 0..20)) {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        let datadir = root.join("source");
        let output = OutputFolder::new(&Storage::default(), &root.join("output"));
        output.create(&root).unwrap();
        let staging = StagingPlace::Output(output.partial().to_owned());
        let setup = Setup { staging, output: Some(root.join("output")), ..setup(&datadir, Storage::default()) };
        let (spaces, expected) = prepare(setup, &steps);
        Plan::new(&spaces).unwrap().publish_to(&output, &clean_log(), &|_| {}).unwrap();
        prop_assert!(read_directory(&root.join("output")) == expected);
        prop_assert!(read_directory(&datadir) == Model::new().contents());
    }

    #[test]
    fn a_run_that_is_not_published_leaves_no_trace(steps in prop::collection::vec(step(), 0..20)) {
        let folder = tempfile::tempdir().unwrap();
        let datadir = folder.path().canonicalize().unwrap();
        let (spaces, _) = prepare(setup(&datadir, Storage::default()), &steps);
        Plan::new(&spaces).unwrap().write_journal(clean_log()).unwrap();
        drop(spaces);
        prop_assert!(read_directory(&datadir) == Model::new().contents());
    }
}
