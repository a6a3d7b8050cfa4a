//! Noticing changes to definition files at once. A DDL statement can replace one within milliseconds.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use recover_schema::ddl_log;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::inotify;
use rustix::fs::inotify::{CreateFlags, ReadFlags, WatchFlags};

/// Without inotify, or on a network file system that it does not see, a change is still found this soon.
const BETWEEN_SCANS: Duration = Duration::from_secs(10);

pub(crate) struct Watcher {
    datadir: PathBuf,
    /// `None` if the kernel has none to spare.
    queue: Option<OwnedFd>,
    /// The watched folders, relative to the data directory.
    folders: HashMap<i32, PathBuf>,
    ddl_log: Option<i32>,
    last_scan: Option<Instant>,
}

impl Watcher {
    pub(crate) fn new(datadir: &Path) -> Self {
        let queue = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).ok();
        let mut watcher = Self {
            datadir: datadir.to_owned(),
            queue,
            folders: HashMap::new(),
            ddl_log: None,
            last_scan: None,
        };
        watcher.watch(Path::new(""));
        watcher
    }

    pub(crate) fn watch(&mut self, folder: &Path) {
        // A file is looked at only once it is complete.
        let flags = if folder.as_os_str().is_empty() { WatchFlags::CREATE } else { WatchFlags::CLOSE_WRITE };
        let flags = flags | WatchFlags::MOVE | WatchFlags::DELETE | WatchFlags::ONLYDIR;
        let watch = self
            .queue
            .as_ref()
            .and_then(|queue| inotify::add_watch(queue, self.datadir.join(folder), flags).ok());
        self.folders.extend(watch.map(|watch| (watch, folder.to_owned())));
    }

    /// The server keeps that file open, and makes it anew at each start.
    pub(crate) fn watch_ddl_log(&mut self) {
        let path = self.datadir.join(ddl_log::FILE_NAME);
        self.ddl_log =
            self.queue.as_ref().and_then(|queue| inotify::add_watch(queue, path, WatchFlags::MODIFY).ok());
    }

    /// Returns early if something changes.
    pub(crate) fn wait(&self, duration: Duration) {
        match (&self.queue, duration.try_into()) {
            (Some(queue), Ok(timeout)) => {
                let _ = poll(&mut [PollFd::new(queue, PollFlags::IN)], Some(&timeout));
            }
            _ => std::thread::sleep(duration),
        }
    }

    /// The files that may have changed since the last call, or `None` if all must be looked at.
    pub(crate) fn changed(&mut self) -> Option<BTreeSet<PathBuf>> {
        let interval = if self.folders.is_empty() { Duration::from_millis(200) } else { BETWEEN_SCANS };
        let mut paths = BTreeSet::new();
        let mut needs_scan = self.last_scan.is_none_or(|last| last.elapsed() >= interval);
        let mut buffer = [MaybeUninit::uninit(); 4096];
        if let Some(mut reader) = self.queue.as_ref().map(|queue| inotify::Reader::new(queue, &mut buffer)) {
            while let Ok(event) = reader.next() {
                needs_scan |= event.events().intersects(ReadFlags::ISDIR | ReadFlags::QUEUE_OVERFLOW);
                let name = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()));
                let path = self.folders.get(&event.wd()).zip(name).map(|(folder, name)| folder.join(name));
                // A schema can be a link, which is no directory to the kernel.
                needs_scan |= path.as_ref().is_some_and(|path| self.datadir.join(path).is_dir());
                paths.extend(path);
                if Some(event.wd()) == self.ddl_log {
                    paths.insert(ddl_log::FILE_NAME.into());
                }
                if event.events().contains(ReadFlags::IGNORED) {
                    self.folders.remove(&event.wd());
                }
            }
        }
        if needs_scan {
            self.last_scan = Some(Instant::now());
            return None;
        }
        Some(paths)
    }
}
