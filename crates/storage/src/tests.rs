//! Files against a model in memory, on a plain device and on an awkward one; and faults in mappings.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSliceMut};
use std::ops::Range;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{Device, Disk, FileError, Operation, Ownership, Storage, list_folder};

/// Several pages, so that files get holes.
const SIZE: usize = 40_000;

/// Cannot copy, reads little at a time, and is often interrupted.
#[derive(Default)]
struct Awkward(AtomicUsize);

impl Device for Awkward {
    fn perform(&self, path: &Path, operation: Operation<'_>) -> io::Result<()> {
        match operation {
            Operation::Copy { .. } => Err(ErrorKind::Unsupported.into()),
            _ => Disk.perform(path, operation),
        }
    }

    fn read(
        &self,
        path: &Path,
        file: &File,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
    ) -> io::Result<usize> {
        if self.0.fetch_add(1, Ordering::Relaxed).is_multiple_of(3) {
            return Err(ErrorKind::Interrupted.into());
        }
        Ok(Disk.read(path, file, offset, buffers)?.min(3001))
    }
}

#[derive(Clone, Debug)]
enum Step {
    Create,
    Remove,
    RenameTo(&'static str),
    Replace(Vec<u8>),
    Write(usize, Vec<u8>),
    Erase(Range<usize>),
    SetLength(usize),
    CopyTo(&'static str, Vec<Range<usize>>),
    Read(Range<usize>),
    ReadVectored(usize, Vec<usize>),
}

fn name() -> impl Strategy<Value = &'static str> {
    prop::sample::select(&["a", "b", "c"][..])
}

fn range() -> impl Strategy<Value = Range<usize>> {
    (0..SIZE, 1..SIZE / 3).prop_map(|(start, length)| start..start + length)
}

fn step() -> impl Strategy<Value = Step> {
    let bytes = || (vec(1..=255_u8, 1..8), 1..900_usize).prop_map(|(pattern, times)| pattern.repeat(times));
    prop_oneof![
        2 => Just(Step::Create),
        1 => Just(Step::Remove),
        1 => name().prop_map(Step::RenameTo),
        1 => bytes().prop_map(Step::Replace),
        6 => (0..SIZE, bytes()).prop_map(|(offset, bytes)| Step::Write(offset, bytes)),
        2 => range().prop_map(Step::Erase),
        1 => (0..SIZE).prop_map(Step::SetLength),
        2 => (name(), vec(range(), 0..4)).prop_map(|(to, ranges)| Step::CopyTo(to, ranges)),
        3 => range().prop_map(Step::Read),
        3 => (0..SIZE, vec(0..9000_usize, 0..4)).prop_map(|(offset, sizes)| Step::ReadVectored(offset, sizes)),
    ]
}

type Model = BTreeMap<&'static str, Vec<u8>>;

/// The part of `range` that lies within `length`.
fn within(range: &Range<usize>, length: usize) -> Range<usize> {
    range.start.min(length)..range.end.min(length)
}

fn take_step(
    storage: &Storage,
    folder: &Path,
    model: &mut Model,
    name: &'static str,
    step: Step,
) -> Result<(), FileError> {
    let path = folder.join(name);
    match (step, model.get_mut(name)) {
        (Step::Create, _) => {
            storage.create(&path, None)?;
            model.insert(name, Vec::new());
        }
        (Step::Remove, _) => {
            storage.remove(&path)?;
            model.remove(name);
        }
        (Step::Replace(bytes), _) => {
            storage.replace(&path, &bytes, Ownership::of(folder)?)?;
            model.insert(name, bytes);
        }
        (_, None) => assert_eq!(storage.open_readable(&path).unwrap_err().kind(), ErrorKind::NotFound),
        (Step::RenameTo(to), Some(_)) => {
            storage.rename(&path, &folder.join(to))?;
            let bytes = model.remove(name).unwrap();
            model.insert(to, bytes);
        }
        (Step::Write(offset, new), Some(bytes)) => {
            storage.open(&path)?.write(offset as u64, &new)?;
            bytes.resize(bytes.len().max(offset + new.len()), 0);
            bytes[offset..][..new.len()].copy_from_slice(&new);
        }
        (Step::Erase(range), Some(bytes)) => {
            let range = within(&range, bytes.len());
            if !range.is_empty() {
                storage.open(&path)?.erase(range.start as u64, range.len() as u64)?;
                bytes[range].fill(0);
            }
        }
        (Step::SetLength(length), Some(bytes)) => {
            storage.open(&path)?.set_length(length as u64)?;
            bytes.resize(length, 0);
        }
        (Step::CopyTo(to, _), _) if to == name => {}
        (Step::CopyTo(to, mut ranges), Some(bytes)) => {
            ranges.sort_by_key(|range| range.start);
            ranges.dedup_by(|later, earlier| later.start < earlier.end);
            let target = storage.create(&folder.join(to), None)?;
            target.set_length(bytes.len() as u64)?;
            target.copy_from(&path, ranges.iter().map(|range| range.start as u64..range.end as u64))?;
            let mut copy = vec![0; bytes.len()];
            for range in ranges.iter().map(|range| within(range, bytes.len())) {
                copy[range.clone()].copy_from_slice(&bytes[range]);
            }
            model.insert(to, copy);
        }
        (Step::Read(range), Some(bytes)) => {
            let file = storage.open_readable(&path)?;
            let mut found = vec![0; range.len()];
            let outcome = file.read(range.start as u64, &mut found);
            let mapping = file.map(range.start as u64, range.len())?;
            let mapped = mapping.bytes().to_vec();
            if let Some(expected) = bytes.get(range.clone()) {
                outcome.and(mapping.check())?;
                assert!(found == expected && mapped == expected);
            } else {
                for error in [outcome.unwrap_err(), mapping.check().unwrap_err()] {
                    assert_eq!(
                        (error.path(), error.offset()),
                        (&*path, Some(range.start.max(bytes.len()) as u64))
                    );
                }
            }
        }
        (Step::ReadVectored(offset, sizes), Some(bytes)) => {
            let mut found: Vec<_> = sizes.iter().map(|size| vec![0xEE; *size]).collect();
            let mut buffers: Vec<_> = found.iter_mut().map(|buffer| IoSliceMut::new(buffer)).collect();
            let count = storage.open_readable(&path)?.read_vectored(offset as u64, &mut buffers)?;
            let total = sizes.iter().sum();
            let mut expected = bytes[within(&(offset..offset + total), bytes.len())].to_vec();
            assert_eq!(count, expected.len());
            expected.resize(total, 0);
            assert!(found.concat() == expected);
        }
    }
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn files_hold_what_the_model_holds(is_awkward: bool, steps in vec((name(), step()), 1..50)) {
        let storage = if is_awkward { Storage::new(Arc::new(Awkward::default())) } else { Storage::default() };
        let folder = tempfile::tempdir()?;
        let mut model = Model::new();
        for (name, step) in steps {
            take_step(&storage, folder.path(), &mut model, name, step)?;
            prop_assert_eq!(list_folder(folder.path()).len(), model.len());
            for (name, bytes) in &model {
                prop_assert!(fs::read(folder.path().join(name))? == *bytes, "{} differs", name);
            }
        }
    }
}

/// A file of 1 MiB of ones.
fn ones() -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(file.path(), vec![1; 1 << 20]).unwrap();
    file
}

#[test]
fn a_fault_counts_even_if_the_file_has_its_length_again() {
    let file = ones();
    let readable = Storage::default().open_readable(file.path()).unwrap();
    let [touched, untouched] = [(); 2].map(|()| readable.map(1000, 500_000).unwrap());
    file.as_file().set_len(0).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert_eq!(touched.bytes()[300_000], 0));
        }
    });
    fs::write(file.path(), vec![1; 1 << 20]).unwrap();
    // Some processors report only the page of a fault.
    let offset = touched.check().unwrap_err().offset().unwrap();
    assert!((256 << 10..=301_000).contains(&offset), "{offset}");
    assert_eq!(untouched.bytes()[300_000], 1);
    untouched.check().unwrap();
}

#[test]
fn a_fault_in_another_mapping_still_ends_the_process() {
    const CHILD: &str = "RECOVER_STORAGE_FAULTING_FILE";
    if let Some(path) = std::env::var_os(CHILD) {
        let path = Path::new(&path);
        rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable).unwrap();
        let _guarded = Storage::default().open_readable(path).unwrap().map(0, 100).unwrap();
        let beyond_the_end = Disk.map(path, &File::open(path).unwrap(), 2 << 20, 100).unwrap();
        panic!("it read {}", beyond_the_end[0]);
    }
    let file = ones();
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    let output = child.arg("a_fault_in_another_mapping").env(CHILD, file.path()).output().unwrap();
    assert_eq!(output.status.signal(), Some(libc::SIGBUS), "{output:?}");
}

#[test]
fn a_failed_copy_names_the_file_that_is_at_fault() {
    struct Broken {
        can_read: bool,
    }
    impl Device for Broken {
        fn perform(&self, path: &Path, operation: Operation<'_>) -> io::Result<()> {
            match operation {
                Operation::Copy { .. } => Err(rustix::io::Errno::IO.into()),
                _ => Disk.perform(path, operation),
            }
        }

        fn read(
            &self,
            path: &Path,
            file: &File,
            offset: u64,
            buffers: &mut [IoSliceMut<'_>],
        ) -> io::Result<usize> {
            if self.can_read {
                Disk.read(path, file, offset, buffers)
            } else {
                Err(rustix::io::Errno::IO.into())
            }
        }
    }
    let [source, target] = [ones(), ones()];
    let fail = |device| {
        let file = Storage::new(Arc::new(device)).open(target.path()).unwrap();
        file.copy_from(source.path(), std::iter::once(5000..9000)).unwrap_err()
    };
    let error = fail(Broken { can_read: false });
    assert_eq!((error.path(), error.offset()), (source.path(), Some(5000)));
    assert_eq!(fail(Broken { can_read: true }).path(), target.path());
}
