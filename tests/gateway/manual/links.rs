//! The links between the repository's pages.

use std::collections::{HashMap, HashSet};

use regex::Regex;

use super::markdown::{Page, heading};
use crate::harness::repo;

#[test]
fn every_relative_link_and_anchor_resolves() {
    let code = Regex::new("`[^`]*`").unwrap();
    // Inline links and images, link definitions, and HTML attributes.
    let link = Regex::new(r#"(?:\]\(|^\[[^\]^]+\]: +|\b(?:href|src)=")([^\s)"]+)"#).unwrap();
    let (mut checked, mut broken) = (0, Vec::new());

    for page in Page::under("") {
        for line in page.prose() {
            let line = code.replace_all(line, "code");
            for (_, [target]) in link.captures_iter(&line).map(|found| found.extract::<1>()) {
                if url::Url::parse(target).is_ok() {
                    continue;
                }

                checked += 1;
                if !resolves(&page, target) {
                    broken.push(format!("{}: {target}", page.path.display()));
                }
            }
        }
    }

    assert!(checked > 100 && broken.is_empty(), "{broken:#?}");
}

fn resolves(from: &Page, target: &str) -> bool {
    let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
    let path = match file {
        "" => from.path.clone(),
        file => from.path.with_file_name(file),
    };
    let on_disk = repo("").join(&path);

    if anchor.is_empty() {
        return on_disk.exists();
    }
    on_disk.is_file() && anchors(&Page::read(path)).contains(anchor)
}

/// The anchors that GitHub gives a page's headings. A repeated one gains `-1`, `-2` and so on.
fn anchors(page: &Page) -> HashSet<String> {
    let mut repeats = HashMap::new();
    let mut anchors = HashSet::new();

    for title in page.prose().filter_map(heading) {
        let anchor: String = title
            .to_lowercase()
            .replace(' ', "-")
            .chars()
            .filter(|c| c.is_alphanumeric() || matches!(c, '-' | '_'))
            .collect();

        let earlier = repeats.entry(anchor.clone()).or_insert(0);
        anchors.insert(match *earlier {
            0 => anchor,
            count => format!("{anchor}-{count}"),
        });
        *earlier += 1;
    }

    anchors
}
