//! Whether one file can take the place of another without anybody noticing.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, StatxFlags, lgetxattr, llistxattr, statx};
use rustix::io::Errno;

/// Linux allows no longer list of attributes, and no longer value.
const LONGEST: usize = 64 << 10;

#[derive(PartialEq)]
struct Traits {
    mount: u64,
    user: u32,
    group: u32,
    /// With the type of the file.
    mode: u32,
    /// Such as "compressed" and "immutable".
    flags: u64,
    /// Access lists and security labels are among these.
    attributes: BTreeMap<Vec<u8>, Vec<u8>>,
}

fn traits(path: &Path) -> Option<Traits> {
    let metadata = path.symlink_metadata().ok()?;
    let mut buffer = vec![0; LONGEST];
    let status = statx(CWD, path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::MNT_ID).ok()?;
    let names = match llistxattr(path, &mut buffer[..]) {
        Err(Errno::OPNOTSUPP) => Vec::new(),
        length => buffer[..length.ok()?].to_vec(),
    };
    let mut attributes = BTreeMap::new();
    for name in names.split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        let length = lgetxattr(path, name, &mut buffer[..]).ok()?;
        attributes.insert(name.to_vec(), buffer[..length].to_vec());
    }
    if status.stx_mask & StatxFlags::MNT_ID.bits() == 0 {
        return None;
    }
    Some(Traits {
        mount: status.stx_mnt_id,
        user: metadata.uid(),
        group: metadata.gid(),
        mode: metadata.mode(),
        flags: status.stx_attributes.bits(),
        attributes,
    })
}

/// Whether `new` can be renamed to `old`, and would differ from it only in its contents.
pub fn can_replace(new: &Path, old: &Path) -> bool {
    traits(new).is_some_and(|new| Some(new) == traits(old))
}

/// How many bytes can still be written in `folder`; 0 if that is not known.
pub fn free_space(folder: &Path) -> u64 {
    rustix::fs::statvfs(folder).map_or(0, |status| status.f_bavail.saturating_mul(status.f_frsize))
}
