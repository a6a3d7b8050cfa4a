//! A read that fails ends in an error that names the file and the offset.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::path::Path;
use std::sync::Arc;

use recover_format::{PageNumber, SpaceId};
use recover_schema::TableName;
use recover_storage::{Device, Disk, Operation, Storage};

use super::{
    Contents, PAGE_SIZE, clean_log, locations, open, page, read_directory, setup, tablespace, write_directory,
};
use crate::TableFiles;
use crate::publish::{Plan, find_interrupted};
use crate::staging::{FIRST_SLOT, JOURNAL_NAME};

const TABLE: SpaceId = SpaceId(5);

/// A disk on which one byte cannot be read. Like a real one, it gives what lies before that byte.
struct BadSector {
    file: &'static str,
    offset: u64,
}

impl Device for BadSector {
    fn perform(&self, path: &Path, operation: Operation<'_>) -> io::Result<()> {
        Disk.perform(path, operation)
    }

    fn read(
        &self,
        path: &Path,
        file: &File,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
    ) -> io::Result<usize> {
        let count = Disk.read(path, file, offset, buffers)?;
        match self.offset.checked_sub(offset) {
            Some(0) if path.ends_with(self.file) => Err(rustix::io::Errno::IO.into()),
            Some(sound) if path.ends_with(self.file) => Ok(count.min(sound as usize)),
            _ => Ok(count),
        }
    }
}

fn with_bad_sector(file: &'static str, offset: u64) -> Storage {
    Storage::new(Arc::new(BadSector { file, offset }))
}

fn contents() -> Contents {
    Contents::from([("ibdata1".into(), tablespace(SpaceId::SYSTEM)), ("db/t.ibd".into(), tablespace(TABLE))])
}

#[track_caller]
fn assert_names(error: impl ToString, file: &str, offset: u64) {
    let message = error.to_string();
    assert!(message.contains(&format!("{file} at offset {offset}:")), "{message}");
}

#[test]
fn in_the_file_of_a_table() {
    let folder = tempfile::tempdir().unwrap();
    write_directory(folder.path(), &contents());
    let name = TableName::new(b"db/t").unwrap();

    let spaces = open(setup(folder.path(), with_bad_sector("t.ibd", 0)));
    assert_names(TableFiles::of(&spaces).open(TABLE, &name).err().unwrap(), "t.ibd", 0);

    let offset = 3 * PAGE_SIZE as u64 + 512;
    let spaces = open(setup(folder.path(), with_bad_sector("t.ibd", offset)));
    let space = TableFiles::of(&spaces).open(TABLE, &name).unwrap().unwrap();
    space.read(PageNumber(2), &mut [0; PAGE_SIZE]).unwrap();
    assert_names(space.read(PageNumber(3), &mut [0; PAGE_SIZE]).unwrap_err(), "t.ibd", offset);
    assert_names(space.walk(0..6, |_, _| {}).unwrap_err(), "t.ibd", offset);
}

#[test]
fn in_the_journal_which_can_be_finished_once_it_reads_again() {
    let folder = tempfile::tempdir().unwrap();
    let datadir = folder.path().canonicalize().unwrap();
    let mut expected = contents();
    write_directory(&datadir, &expected);
    let storage = with_bad_sector(JOURNAL_NAME, FIRST_SLOT);
    let spaces = open(setup(&datadir, storage.clone()));
    let changed = page(SpaceId::SYSTEM, 1, 7);
    spaces.space(SpaceId::SYSTEM).unwrap().stage(&[(PageNumber(1), &changed)]).unwrap();
    expected.get_mut(Path::new("ibdata1")).unwrap()[PAGE_SIZE..2 * PAGE_SIZE].copy_from_slice(&changed);

    let mut plan = Plan::new(&spaces).unwrap();
    plan.write_journal(clean_log()).unwrap();
    assert_names(plan.publish_in_place(&|_| {}).unwrap_err(), JOURNAL_NAME, FIRST_SLOT);
    drop(spaces);

    let finish = |storage| find_interrupted(&storage, &locations(&datadir)).unwrap().finish();
    assert_names(finish(storage).unwrap_err(), JOURNAL_NAME, FIRST_SLOT);
    finish(Storage::default()).unwrap();
    assert!(read_directory(&datadir) == expected);
}
