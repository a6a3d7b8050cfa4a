//! Deciding whether a tablespace gets a [`Replacement`], and completing that.

use hashbrown::HashSet;
use recover_format::PageNumber;
use recover_storage::{Ownership, can_replace, free_space};
use recover_tablespace::{Origin, Result, SourceFile};

use super::Space;
use crate::replacement::{Replacement, Zeros};
use crate::staging::StagingPlace;

impl Space {
    /// Only a tablespace of one file can have a replacement.
    fn only_file(&self) -> Option<&SourceFile> {
        match self.on_disk.files().all() {
            [file] => Some(file),
            _ => None,
        }
    }

    /// Starts a replacement if so many changed pages are half of the file, and there is room for it twice.
    pub(crate) fn expect_changes(&self, pages: u64) -> Result<()> {
        let staging = &self.shared.staging;
        let Ok(flags) = self.flags() else { return Ok(()) };
        let Some(source) = self.only_file() else { return Ok(()) };
        let (StagingPlace::Journal(folder) | StagingPlace::Output(folder)) = &staging.place else {
            return Ok(());
        };
        let changed_bytes = pages.saturating_mul(staging.slot_size);
        let is_worth_it = self.replacement.get().is_none()
            && changed_bytes >= (source.length() / 2).max(self.shared.smallest_replaced)
            && !(flags.is_row_compressed() || flags.is_page_compressed())
            && free_space(folder) / 2 >= source.length();
        if !is_worth_it || (staging.is_in_place() && !self.shared.locations.contains(source.path())) {
            return Ok(());
        }
        let Some(file) = staging.create_replacement(folder, Ownership::of(source.path())?.writable())? else {
            return Ok(());
        };
        if staging.is_in_place() && !can_replace(file.path(), source.path()) {
            return Ok(staging.storage.remove(file.path())?);
        }
        file.reserve(source.length())?;
        file.set_length(source.length())?;
        tracing::debug!("{} is written anew, because most of it changes", source.path().display());
        self.replacement.get_or_init(|| Replacement::new(file));
        Ok(())
    }

    /// The replacement that pages are staged in.
    pub(crate) fn replacement_in_use(&self) -> Option<&Replacement> {
        self.replacement.get().filter(|replacement| !replacement.is_given_up())
    }

    /// The pages that are staged in the replacement.
    fn replaced_pages(&self) -> HashSet<PageNumber> {
        let staged = self.staged.lock();
        staged.iter().filter(|(_, slot)| slot.index.is_none()).map(|(number, _)| *number).collect()
    }

    /// Gives the pages that have been freed their old bytes in the replacement.
    pub(crate) fn copy_freed_pages(&self) -> Result<()> {
        let Some((replacement, source)) = self.replacement_in_use().zip(self.only_file()) else {
            return Ok(());
        };
        let mut freed: Vec<_> = replacement.freed.lock().drain().collect();
        freed.retain(|number| !self.is_staged(*number));
        freed.sort_unstable();
        replacement.copy_from(&self.shared.staging, source, &freed, Zeros::Written)?;
        replacement.copied.lock().extend(freed);
        Ok(())
    }

    /// Completes the replacement as a file of `length` bytes. If far fewer pages have changed than expected,
    /// it moves them to the staging file instead.
    pub(crate) fn settle_replacement(&self, length: u64) -> Result<()> {
        let Some((replacement, source)) = self.replacement_in_use().zip(self.only_file()) else {
            return Ok(());
        };
        self.copy_freed_pages()?;
        let staging = &self.shared.staging;
        let size = staging.slot_size;
        let replaced = self.replaced_pages();
        let kept_length = source.length().min(length);
        let missing: Vec<_> = {
            let copied = replacement.copied.lock();
            let all = (0..kept_length.div_ceil(size).try_into().unwrap_or(u32::MAX)).map(PageNumber);
            all.filter(|number| !replaced.contains(number) && !copied.contains(number)).collect()
        };
        let has_a_third = missing.len() as u64 * size <= kept_length / 3 * 2;
        if has_a_third && self.flags()?.physical_size() as u64 == size {
            replacement.copy_from(staging, source, &missing, Zeros::Skipped)?;
            return Ok(replacement.file().set_length(length)?);
        }
        replacement.give_up();
        let mut numbers: Vec<_> = replaced.into_iter().collect();
        numbers.sort_unstable();
        let mut page = vec![0; size as usize];
        for number in numbers {
            self.read_stored(number, &mut [&mut page])?;
            self.stage_as_they_are(&[(number, &page)], Origin::Ours)?;
        }
        Ok(())
    }
}
