//! Sorted runs in a temporary file, and merging them.

use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use recover_btree::Result;
use recover_crypto::Scrambler;
use recover_storage::{Context, Storage, WritableFile};

use super::{Chunk, Item};

const BUFFER_SIZE: usize = 64 << 10;
const ITEMS_TOGETHER: usize = 64;

#[derive(Clone, Debug)]
pub(crate) struct SpillPlace {
    pub storage: Storage,
    pub folder: PathBuf,
    pub is_encrypted: bool,
}

struct SpillFile {
    file: WritableFile,
    scrambler: Option<Scrambler>,
}

impl SpillFile {
    fn create(place: &SpillPlace) -> Result<Self> {
        let scrambler = place
            .is_encrypted
            .then(Scrambler::new)
            .transpose()
            .context("make a key for a file in", &place.folder)?;
        Ok(Self { file: place.storage.create_nameless(&place.folder)?, scrambler })
    }

    fn write(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.scrambler.iter().for_each(|scrambler| scrambler.apply(offset, bytes));
        Ok(self.file.write(offset, bytes)?)
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.file.read(offset, bytes)?;
        self.scrambler.iter().for_each(|scrambler| scrambler.apply(offset, bytes));
        Ok(())
    }
}

#[derive(Default)]
struct State {
    file: Option<Arc<SpillFile>>,
    length: u64,
    runs: Vec<Range<u64>>,
}

pub(super) struct Spill<'a> {
    place: &'a SpillPlace,
    state: Mutex<State>,
}

impl<'a> Spill<'a> {
    pub(super) fn new(place: &'a SpillPlace) -> Self {
        Self { place, state: Mutex::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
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
    pub(super) fn add_run(&self, chunk: &mut Chunk) -> Result<()> {
        chunk.sort(false);
        // Every item takes more room in memory than in the file.
        let mut writer = self.begin_run(chunk.memory() as u64)?;
        for start in (0..chunk.len()).step_by(ITEMS_TOGETHER) {
            let mut positions = start..chunk.len().min(start + ITEMS_TOGETHER);
            chunk.whole().prefetch(positions.clone());
            positions.try_for_each(|position| writer.push(chunk.item(position)))?;
        }
        chunk.clear();
        self.end_run(writer)
    }

    /// Hands all items to `visit` in order, merging in several passes if `memory` requires it.
    pub(super) fn merge(&self, memory: usize, visit: impl FnMut(Item<'_>) -> Result<()>) -> Result<()> {
        let width = (memory / BUFFER_SIZE).max(4);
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
    #[inline]
    fn item(&self) -> Item<'_> {
        Item::read(&self.buffer[self.position..]).unwrap_or(Item::key(&[]))
    }

    /// Makes sure that the current item is all in the buffer. False at the end of the run.
    #[inline]
    fn fill(&mut self, file: &SpillFile) -> Result<bool> {
        while Item::read(&self.buffer[self.position..]).is_none() {
            if self.unread.is_empty() {
                return Ok(false);
            }
            self.buffer.drain(..std::mem::take(&mut self.position));
            let (kept, wanted) =
                (self.buffer.len(), (self.unread.end - self.unread.start).min(BUFFER_SIZE as u64));
            self.buffer.resize(kept + wanted as usize, 0);
            file.read(self.unread.start, &mut self.buffer[kept..])?;
            self.unread.start += wanted;
        }
        Ok(true)
    }
}

/// Reversed, so that the heap's top is the lowest key, and of equal keys one that is kept.
impl Ord for RunReader {
    #[inline]
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        let (ours, theirs) = (self.item(), other.item());
        theirs.key.cmp(ours.key).then(ours.is_kept.cmp(&theirs.is_kept))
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

fn merge_runs(
    file: &SpillFile,
    runs: &[Range<u64>],
    mut visit: impl FnMut(Item<'_>) -> Result<()>,
) -> Result<()> {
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
        lowest.position += Item::HEADER + item.key.len() + item.payload.len();
        if !lowest.fill(file)? {
            PeekMut::pop(lowest);
        }
    }
    Ok(())
}
