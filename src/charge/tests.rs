use std::io::Write;

use super::Basis;
use crate::base::headers::HeaderList;
use crate::fuzz::charge::cost;
use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};

const TOTAL: &[&str] = &["response:/usage/total_tokens"];

#[track_caller]
fn assert_costs(sources: &[&str], head: &HeaderList, body: &[u8], amount: u64) {
    for size in [1, 2, 3, 7, 4096, usize::MAX] {
        let text = String::from_utf8_lossy(&body[..body.len().min(200)]);
        assert_eq!(
            cost(sources, head, body, size).amount,
            amount,
            "{head:?} by {size}: {text}"
        );
    }
}

#[test]
fn a_value_is_a_cost_only_if_it_is_a_sane_number() {
    for (value, amount) in [
        ("42", 42),
        ("0", 0),
        ("0.01", 1),
        ("4.2E+1", 42),
        ("\"42\"", 42),
        ("1000000000000", 1_000_000_000_000),
        ("18446744073709551615", 7),
        ("1e999", 7),
        ("-3", 7),
        ("NaN", 7),
        ("null", 7),
        ("true", 7),
        ("\"\"", 7),
        ("[42]", 7),
        ("{\"total_tokens\":42}", 7),
        (&format!("0.{}1e2002", "0".repeat(2000)), 7),
    ] {
        let body = format!(r#"{{"usage":{{"total_tokens": {value} }}}}"#);
        assert_costs(TOTAL, &HeaderList::of(&[]), body.as_bytes(), amount);
    }
}

#[test]
fn only_the_pointers_own_place_counts_in_any_framing() {
    let deep = format!(r#"{{"a":{}{},USAGE}}"#, "[".repeat(9999), "]".repeat(9999));
    for (body, amount) in [
        (
            r#"{"a":"\\","b":"\"}{[",USAGE,"c":{"usage":{"total_tokens":1}}}"#,
            42,
        ),
        (r#"{"a":"{\"usage\":{\"total_tokens\":1}}"}"#, 7),
        (
            r#"{"a":"usage","b":{"total_tokens":1},"total_tokens":2,"c":[{USAGE}]}"#,
            7,
        ),
        (
            r#"{"usage":{"details":{"total_tokens":1},"total_tokens_x":2}}"#,
            7,
        ),
        (r#"[{USAGE}]"#, 7),
        (r#"{"us\u0061ge":{"total_tokens":42}}"#, 42),
        (
            "\u{feff} {\r\n\t\"usage\" : {\n\"total_tokens\" : 42\n}\n}\n",
            42,
        ),
        (&deep, 42),
        (r#"{"usage":{"total_tokens":1}"#, 7),
        ("{\"usage\":null}\n{\"a\":\"broken\n{USAGE}\r\n{}", 42),
        (
            "data: {\"usage\":null}\n\ndata: {USAGE}\n\ndata: [DONE]\n\n",
            42,
        ),
        ("data: [DONE]\n\ndata: {USAGE}\n\n", 42),
        ("data:{USAGE}\r\rdata: {\"usage\":null}\r\r", 42),
        (
            "event: e\r\ndata: {\"a\":1,\r\n: \"\r\ndata: USAGE}\r\n\r\n",
            42,
        ),
        ("data: {\"a\":[\n\ndata: {USAGE}", 42),
        (": {USAGE}\nid: {USAGE}\ndatas: {USAGE}\n\n", 7),
        (
            "data: {USAGE}\n\ndata: {\"usage\":{\"total_tokens\":43}}\n\n",
            43,
        ),
        (
            "data: {USAGE}\n\ndata: {\"usage\":{\"total_tokens\":-1}}\n\n",
            42,
        ),
        ("<p>{USAGE}</p>", 7),
    ] {
        let body = body.replace("USAGE", r#""usage":{"total_tokens":42}"#);
        assert_costs(TOTAL, &HeaderList::of(&[]), body.as_bytes(), amount);
    }
}

#[test]
fn sources_add_up_and_the_places_of_one_do_not() {
    let body = br#"{"a":[1,20,300],"b":{"x/~":4000},"c":0.25,"d":0.5,"e":-1}"#;
    for (sources, amount) in [
        (&["response:/a/1", "response:/b/x~1~0"][..], 4020),
        (&["response:/a/-", "response:/absent"], 300),
        (&["response:/a/0 | /a/1"], 20),
        (&["response:/c", "response:/d"], 1),
        (&["response:/a/0", "response:/e"], 7),
        (&["response:/a/1", "response-header:X-Cost"], 25),
    ] {
        assert_costs(sources, &HeaderList::of(&[("x-cost", "5")]), body, amount);
    }
}

#[test]
fn a_body_of_another_type_cannot_lower_the_cost() {
    let plain = HeaderList::of(&[("content-type", "text/plain")]);
    assert_costs(&["response:/a"], &plain, br#"{"a":0}"#, 7);
    assert_costs(&["response:/a"], &plain, br#"{"a":9}"#, 9);
}

#[test]
fn every_coding_is_undone_however_it_is_cut() {
    let mut random = fastrand::Rng::with_seed(1);
    let noise: String = (0..3000).map(|_| random.alphanumeric()).collect();
    let filler = "a".repeat(300_000);
    let body = format!(r#"{{"a":"{noise}{filler}","usage":{{"total_tokens":42}}}}"#);
    let (body, level) = (body.as_bytes(), Compression::default());
    let (first, second) = body.split_at(100);

    let mut coded: [_; 6] = std::array::from_fn(|_| Vec::new());
    let [gzip, members, zlib, raw, br, zstd] = &mut coded;
    GzEncoder::new(gzip, level).write_all(body).unwrap();
    for part in [first, second] {
        GzEncoder::new(&mut *members, level)
            .write_all(part)
            .unwrap();
        zstd::stream::copy_encode(part, &mut *zstd, 3).unwrap();
    }
    ZlibEncoder::new(zlib, level).write_all(body).unwrap();
    DeflateEncoder::new(raw, level).write_all(body).unwrap();
    brotli::CompressorWriter::new(br, 4096, 4, 22)
        .write_all(body)
        .unwrap();

    for (coding, coded) in ["GZIP", "gzip", "deflate", "deflate", "br", "zstd"]
        .iter()
        .zip(&coded)
    {
        let head = HeaderList::of(&[("content-encoding", coding)]);
        assert_costs(TOTAL, &head, coded, 42);
        assert_costs(TOTAL, &head, &coded[..coded.len() / 2], 7);
        assert_costs(TOTAL, &head, &[0xff; 100], 7);

        for at in (0..coded.len() / 2).step_by(97) {
            let mut damaged = coded.clone();
            damaged[at] ^= 0x55;
            assert!([7, 42].contains(&cost(TOTAL, &head, &damaged, 512).amount));
        }
    }
    for coding in ["compress", "gzip, br"] {
        assert_costs(
            TOTAL,
            &HeaderList::of(&[("content-encoding", coding)]),
            body,
            7,
        );
    }
}

#[test]
fn a_body_that_expands_without_end_is_given_up() {
    let frame = |text: &[u8]| zstd::encode_all(text, 1).unwrap();
    let filler = frame(&vec![b'a'; 8 << 20]).repeat(40);
    let body = [frame(br#"{"b":""#), filler, frame(br#"","a":42}"#)].concat();

    let head = HeaderList::of(&[("content-encoding", "zstd")]);
    assert_eq!(
        cost(&["response:/a"], &head, &body, 4096).basis,
        Basis::Assumed
    );
}
