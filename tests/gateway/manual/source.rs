//! What only the source can list, since no one run of the binary shows it all.

use regex::Regex;

use crate::harness::repo;

/// The text of each Rust file that matches, up to its unit tests.
pub fn files(pattern: &str) -> Vec<String> {
    let root = glob::Pattern::escape(repo("").to_str().unwrap());
    let paths = glob::glob(&format!("{root}{pattern}")).unwrap();

    paths
        .map(|path| std::fs::read_to_string(path.unwrap()).unwrap())
        .map(|text| text.split("\nmod tests {").next().unwrap().to_owned())
        .collect()
}

/// The groups of each match of `pattern`. One that took no part is empty.
pub fn groups<const N: usize>(pattern: &str, text: &str) -> Vec<[String; N]> {
    let pattern = Regex::new(pattern).unwrap();

    pattern
        .captures_iter(text)
        .map(|found| {
            std::array::from_fn(|index| found.get(index + 1).map_or("", |m| m.as_str()).into())
        })
        .collect()
}

/// The only group of each match of `pattern`.
pub fn find_all(pattern: &str, text: &str) -> Vec<String> {
    groups::<1>(pattern, text).into_iter().flatten().collect()
}
