//! As much of Markdown as the repository's pages use.

use std::path::{Path, PathBuf};

use crate::harness::repo;

/// Folders that hold what was built or installed. Hidden ones are passed over too.
const NOT_OURS: [&str; 2] = ["target", "node_modules"];

pub struct Page {
    /// From the root of the repository.
    pub path: PathBuf,
    pub text: String,
}

impl Page {
    pub fn read(path: impl AsRef<Path>) -> Self {
        let path = path.as_ref().to_owned();
        let text = std::fs::read_to_string(repo("").join(&path))
            .unwrap_or_else(|error| panic!("{}: {error}", path.display()));

        Self { path, text }
    }

    /// Every page in this folder of the repository, at any depth.
    pub fn under(folder: impl AsRef<Path>) -> Vec<Self> {
        let mut pages = Vec::new();

        for entry in std::fs::read_dir(repo("").join(&folder)).unwrap() {
            let entry = entry.unwrap();
            let name = entry.file_name().to_string_lossy().into_owned();
            let path = folder.as_ref().join(&name);

            if name.starts_with('.') || NOT_OURS.contains(&name.as_str()) {
                continue;
            } else if entry.file_type().unwrap().is_dir() {
                pages.extend(Self::under(path));
            } else if name.ends_with(".md") {
                pages.push(Self::read(path));
            }
        }

        pages
    }

    /// The lines outside fenced code.
    pub fn prose(&self) -> impl Iterator<Item = &str> {
        let mut fenced = false;

        self.text.lines().filter(move |line| {
            let is_fence = line.trim_start().starts_with("```");
            fenced ^= is_fence;
            !fenced && !is_fence
        })
    }
}

/// The text of a line that is a heading.
pub fn heading(line: &str) -> Option<&str> {
    line.strip_prefix('#')?
        .trim_start_matches('#')
        .strip_prefix(' ')
}
