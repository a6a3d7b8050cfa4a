//! Sorted runs in a temporary file, and merging them.

use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use recover_crypto::Scrambler;
use recover_storage::{Context, FileError, Storage, WritableFile};

use crate::chunk::Chunk;
use crate::item::Item;
use crate::order::Threads;

type Result<T, E = FileError> = std::result::Result<T, E>;

/// Runs are written and read in pieces of this size.
const BUFFER_SIZE: usize = 64 << 10;
/// So many items are prefetched at once.
const ITEMS_TOGETHER: usize = 64;
/// So many runs are merged at once, however small the budget.
const NARROWEST_MERGE: usize = 4;

/// Where items go that do not fit the memory. The file has no name, so nothing of it outlasts the process.
#[derive(Clone, Debug)]
pub struct SpillPlace {
    /// What the file is written and read through.
    pub storage: Storage,
    /// A folder on the file system that is to hold it.
    pub folder: PathBuf,
    /// Whether to scramble the file with a key that only this process has.
    pub is_encrypted: bool,
}

struct SpillFile {
    file: WritableFile,
    scrambler: Option<Scrambler>,
}

impl SpillFile {
    fn create(place: &SpillPlace) -> Result<Self> {
        let scrambler = if place.is_encrypted {
            Some(Scrambler::new().context("make a key for a file in", &place.folder)?)
        } else {
            None
        };
        Ok(Self { file: place.storage.create_nameless(&place.folder)?, scrambler })
    }

    fn write(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        if let Some(scrambler) = &self.scrambler {
            scrambler.apply(offset, bytes);
        }
        self.file.write(offset, bytes)
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.file.read(offset, bytes)?;
        if let Some(scrambler) = &self.scrambler {
            scrambler.apply(offset, bytes);
        }
        Ok(())
    }
}

#[derive(Default)]
struct State {
    file: Option<Arc<SpillFile>>,
    length: u64,
    runs: Vec<Range<u64>>,
}

pub(crate) struct Spill<'a> {
    place: &'a SpillPlace,
    state: Mutex<State>,
}

impl<'a> Spill<'a> {
    pub(crate) fn new(place: &'a SpillPlace) -> Self {
        Self { place, state: Mutex::default() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.state.lock().runs.is_empty()
    }

    /// Sets aside room for a run of at most `size` bytes.
    fn begin_run(&self, size: u64) -> Result<RunWriter> {
        let mut state = self.state.lock();
        let file = match &state.file {
            Some(file) => Arc::clone(file),
            None => Arc::clone(state.file.insert(Arc::new(SpillFile::create(self.place)?))),
        };
        let start = state.length;
        state.length += size;
        Ok(RunWriter { file, written: start..start, buffer: Vec::new() })
    }

    fn end_run(&self, mut writer: RunWriter) -> Result<()> {
        writer.flush()?;
        self.state.lock().runs.push(writer.written);
        Ok(())
    }

    /// Sorts `chunk`, writes it as a run, and empties it.
    #[cold]
    pub(crate) fn add_run(&self, chunk: &mut Chunk) -> Result<()> {
        chunk.sort(Threads::Own);
        // Every item takes more room in memory than in the file.
        let mut writer = self.begin_run(chunk.memory() as u64)?;
        let items = chunk.slice();
        for start in (0..items.len()).step_by(ITEMS_TOGETHER) {
            let positions = start..items.len().min(start + ITEMS_TOGETHER);
            items.prefetch(positions.clone());
            for position in positions {
                writer.push(items.item(position))?;
            }
        }
        chunk.clear();
        self.end_run(writer)
    }

    /// Hands all items to `visit` in order, merging in several passes if `memory` requires it.
    pub(crate) fn merge<E: From<FileError>>(
        &self,
        memory: usize,
        visit: impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let width = (memory / BUFFER_SIZE).max(NARROWEST_MERGE);
        let Some(file) = self.state.lock().file.clone() else { return Ok(()) };
        while self.state.lock().runs.len() > width {
            let runs: Vec<_> = self.state.lock().runs.drain(..width).collect();
            let mut writer = self.begin_run(runs.iter().map(|run| run.end - run.start).sum())?;
            merge_runs(&file, &runs, |item| writer.push(item))?;
            self.end_run(writer)?;
        }
        let runs = std::mem::take(&mut self.state.lock().runs);
        merge_runs(&file, &runs, visit)
    }
}

struct RunWriter {
    file: Arc<SpillFile>,
    written: Range<u64>,
    buffer: Vec<u8>,
}

impl RunWriter {
    fn push(&mut self, item: Item<'_>) -> Result<()> {
        item.write(&mut self.buffer);
        if self.buffer.len() >= BUFFER_SIZE { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        self.file.write(self.written.end, &mut self.buffer)?;
        self.written.end += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }
}

struct RunReader {
    unread: Range<u64>,
    buffer: Vec<u8>,
    /// Where the current item starts in the buffer.
    position: usize,
}

impl RunReader {
    fn item(&self) -> Item<'_> {
        Item::read(&self.buffer[self.position..]).unwrap_or(Item::key(&[]))
    }

    /// Makes sure that the current item is all in the buffer. False at the end of the run.
    fn fill(&mut self, file: &SpillFile) -> Result<bool> {
        while Item::read(&self.buffer[self.position..]).is_none() {
            if self.unread.is_empty() {
                return Ok(false);
            }
            self.buffer.drain(..std::mem::take(&mut self.position));
            let kept = self.buffer.len();
            let wanted = (self.unread.end - self.unread.start).min(BUFFER_SIZE as u64);
            self.buffer.resize(kept + wanted as usize, 0);
            file.read(self.unread.start, &mut self.buffer[kept..])?;
            self.unread.start += wanted;
        }
        Ok(true)
    }
}

/// Reversed, so that the heap's top is the lowest key, and of equal keys a preferred one.
impl Ord for RunReader {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        let (ours, theirs) = (self.item(), other.item());
        theirs.key.cmp(ours.key).then(ours.is_preferred.cmp(&theirs.is_preferred))
    }
}

impl PartialOrd for RunReader {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for RunReader {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for RunReader {}

/// Hands `visit` the first item of each key.
fn merge_runs<E: From<FileError>>(
    file: &SpillFile,
    runs: &[Range<u64>],
    mut visit: impl FnMut(Item<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let mut heap = BinaryHeap::new();
    for run in runs {
        let mut reader = RunReader { unread: run.clone(), buffer: Vec::new(), position: 0 };
        if reader.fill(file)? {
            heap.push(reader);
        }
    }
    let mut last_key = Vec::new();
    while let Some(mut lowest) = heap.peek_mut() {
        let item = lowest.item();
        if item.key != last_key {
            visit(item)?;
            last_key.clear();
            last_key.extend_from_slice(item.key);
        }
        lowest.position += item.stored_size();
        if !lowest.fill(file)? {
            PeekMut::pop(lowest);
        }
    }
    Ok(())
}
