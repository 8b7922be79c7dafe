//! The tables of docs/reference, and how they are compared with the code.

use std::collections::BTreeSet;

use super::markdown::{Page, heading};

/// One row of a table.
pub struct Row {
    /// The nearest heading above it.
    pub heading: String,
    /// The last line of prose before its table.
    pub lead: String,
    /// Each with its column's title.
    cells: Vec<(String, String)>,
}

impl Row {
    /// Empty if the table has no such column.
    pub fn cell(&self, column: &str) -> &str {
        let found = self.cells.iter().find(|(title, _)| title == column);
        found.map_or("", |(_, cell)| cell)
    }

    /// What stands in backticks in one cell.
    pub fn names(&self, column: &str) -> Vec<&str> {
        code_in(self.cell(column))
    }
}

/// The rows of each table in `docs/reference/PAGE.md` whose first column has this title.
pub fn rows(page: &str, first_column: &str) -> Vec<Row> {
    let page = Page::read(format!("docs/reference/{page}.md"));
    let (mut section, mut lead) = ("", "");
    let mut titles: Vec<String> = Vec::new();
    let mut rows = Vec::new();

    for line in page.prose() {
        let Some(inner) = line.strip_prefix('|') else {
            titles.clear();
            section = heading(line).unwrap_or(section);
            if !line.is_empty() {
                lead = line;
            }
            continue;
        };

        let cells = inner.split('|').map(|cell| cell.trim().to_owned());
        if titles.is_empty() {
            titles.extend(cells);
        } else if titles[0] == first_column && !inner.starts_with("---") {
            rows.push(Row {
                heading: section.into(),
                lead: lead.into(),
                cells: titles.iter().cloned().zip(cells).collect(),
            });
        }
    }

    rows
}

/// Every name in the first column of those tables.
pub fn names(page: &str, first_column: &str) -> Vec<String> {
    let mut names = Vec::new();
    for row in rows(page, first_column) {
        names.extend(row.names(first_column).into_iter().map(String::from));
    }
    names
}

pub fn code_in(text: &str) -> Vec<&str> {
    text.split('`').skip(1).step_by(2).collect()
}

/// Fails unless the manual has all that the code has, and nothing else.
#[track_caller]
pub fn assert_agree(
    in_manual: impl IntoIterator<Item = String>,
    in_code: impl IntoIterator<Item = String>,
) {
    let (in_manual, in_code) = (BTreeSet::from_iter(in_manual), BTreeSet::from_iter(in_code));
    let missing = Vec::from_iter(in_code.difference(&in_manual));
    let unknown = Vec::from_iter(in_manual.difference(&in_code));

    assert!(!in_code.is_empty(), "nothing was found in the code");
    assert!(
        missing.is_empty() && unknown.is_empty(),
        "docs/reference lacks {missing:#?}\nand the code lacks {unknown:#?}"
    );
}
