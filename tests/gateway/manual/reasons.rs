//! docs/reference/reasons.md, held to the table of reasons and to the standard codes.

use http::StatusCode;

use super::markdown::{Page, heading};
use super::source::{self, find_all, groups};
use super::tables::{assert_agree, rows};

#[test]
fn every_reason_stands_under_its_status_with_its_channel() {
    let table = source::files("src/envelope/reason.rs").concat();
    let mut declared = Vec::new();
    for [channel, reasons] in groups::<2>(r"(?ms)^    (\w+) \{$(.*?)^    \}", &table) {
        for [name, status] in groups::<2>(r#""(\w+)" (\w+),"#, &reasons) {
            declared.push(format!("{name}: {status}, {}", channel.to_lowercase()));
        }
    }

    let documented = rows("reasons", "Reason").into_iter().map(|row| {
        let name = row.names("Reason").concat();
        let status = constant_for(row.heading[..3].parse().unwrap());
        format!("{name}: {status}, {}", row.cell("Channel"))
    });
    assert_agree(documented, declared);
}

#[test]
fn every_status_has_its_code() {
    let envelope = source::files("src/envelope/*.rs").concat();
    let table = find_all(r"(?s)\nfn standard\((.*?)\n\}", &envelope).concat();
    let standard = groups::<2>(r#"(\d{3}) => \("(\w+)""#, &table).into_iter();

    let page = Page::read("docs/reference/reasons.md");
    let headings = page.prose().skip(1).filter_map(heading);
    assert_agree(
        headings.map(String::from),
        standard.map(|[status, code]| format!("{status} `{code}`")),
    );
}

/// The name of a status among the constants of `StatusCode`.
fn constant_for(status: StatusCode) -> String {
    match status {
        // RFC 9110 has renamed these.
        StatusCode::PAYLOAD_TOO_LARGE => "PAYLOAD_TOO_LARGE".into(),
        StatusCode::UNPROCESSABLE_ENTITY => "UNPROCESSABLE_ENTITY".into(),
        _ => {
            let phrase = status.canonical_reason().unwrap();
            phrase.to_uppercase().replace(' ', "_")
        }
    }
}
