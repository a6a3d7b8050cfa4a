//! The overlay against a map of files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use proptest::prelude::*;

use super::config;
use crate::overlay::{Content, Overlay};

const NAMES: usize = 6;

#[derive(Clone, Debug)]
enum Step {
    Remove(usize),
    Rename { from: usize, to: usize },
    Write(usize, u8),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        1 => (0..NAMES).prop_map(Step::Remove),
        4 => (0..NAMES, 0..NAMES).prop_map(|(from, to)| Step::Rename { from, to }),
        1 => (0..NAMES, any::<u8>()).prop_map(|(name, byte)| Step::Write(name, byte)),
    ]
}

fn bytes_of(content: Content) -> Vec<u8> {
    match content {
        Content::File(source) | Content::Copy(source) => std::fs::read(source).unwrap(),
        Content::Bytes(bytes) => bytes,
    }
}

/// What publishing relies on: a file that moves or is replaced has lost its name, and moves only once.
fn check_moves(overlay: &Overlay) {
    let mut moved: Vec<&Path> = Vec::new();
    for (path, content) in &overlay.placed {
        assert!(!path.exists() || overlay.displaced.contains(path));
        if let Content::File(source) = content {
            assert!(source != path && overlay.displaced.contains(source) && !moved.contains(&&**source));
            moved.push(source);
        }
    }
}

proptest! {
    #![proptest_config(config(200))]

    #[test]
    fn it_shows_what_the_changes_would_leave(existing in 0..=NAMES, steps in prop::collection::vec(step(), 0..30)) {
        let folder = tempfile::tempdir().unwrap();
        let paths: Vec<PathBuf> = (0..NAMES).map(|name| folder.path().join(name.to_string())).collect();
        let mut model = BTreeMap::new();
        for (name, path) in paths.iter().enumerate().take(existing) {
            std::fs::write(path, format!("file {name}")).unwrap();
            model.insert(name, format!("file {name}").into_bytes());
        }
        let mut overlay = Overlay::default();
        for step in steps {
            match step {
                Step::Remove(name) => prop_assert_eq!(overlay.take(&paths[name]).map(bytes_of), model.remove(&name)),
                Step::Rename { from, to } => {
                    if let Some(content) = overlay.take(&paths[from]) {
                        overlay.place(&paths[to], content);
                    }
                    if let Some(bytes) = model.remove(&from) {
                        model.insert(to, bytes);
                    }
                }
                Step::Write(name, byte) => {
                    overlay.place(&paths[name], Content::Bytes(vec![byte]));
                    model.insert(name, vec![byte]);
                }
            }
            for (name, path) in paths.iter().enumerate() {
                prop_assert_eq!(overlay.content(path).map(bytes_of), model.get(&name).cloned());
            }
            check_moves(&overlay);
        }
    }
}
