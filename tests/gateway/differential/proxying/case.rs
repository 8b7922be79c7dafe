//! One generated request, with the plan of the backend's response to it.

use std::fmt;

use fastrand::Rng;
use serde::Serialize;

const METHODS: &str = "GET GET GET HEAD POST POST POST PUT PATCH DELETE OPTIONS TRACE PROPFIND \
    MKCOL REPORT M-SEARCH PURGE";
const PLAIN_SEGMENTS: &str = "a items 42 v1.2 a-b_c ~ann a%20b caf%C3%A9 a:b a,b @acme a+b a=b";
const ODD_SEGMENTS: &str = ". .. %2e %2e%2e  a;b=c ..; %25 %252F % %z %2F %5C ... a. * \u{e9}";
const QUERIES: &str = r#" a=1 a=1&a=2 a&&b= a=%20+%2B a=b;c a=/../? %zz=% a[]=1 f={"a":1} a=%00"#;

/// Names and values, which are written with nothing between them but a colon. Characters above 127
/// stand for single bytes.
const REQUEST_HEADERS: &[(&str, &str)] = &[
    ("Accept", " */*"),
    ("accept-encoding", " gzip, br;q=0.5"),
    ("SOAPAction", " \"urn:a#b\""),
    ("x-oDD-cASE", " 1"),
    ("X-Twice", " 1"),
    ("X-Twice", " 2"),
    ("X-Empty", ""),
    ("X-Tight", "1"),
    ("X-Padded", " \t a \t b  "),
    ("X-Latin", " caf\u{e9}\u{ff}"),
    ("X_Under_Score", " 1"),
    ("X.!#$%&'*+^`|~", " 1"),
    ("Authorization", " Digest a=\"b, c\""),
    ("Content-Type", " text/plain; charset=\"x\""),
    ("Content-Encoding", " gzip"),
    ("Range", " bytes=0-1"),
    ("If-None-Match", " W/\"a\""),
    ("Cookie", " a=1; b=\"2\""),
    ("cookie", " c=3;d"),
    ("Via", " 1.1 edge"),
    ("Keep-Alive", " timeout=5"),
    ("Upgrade", " h2c"),
    ("X-Forwarded-For", " forged"),
    ("X-Real-IP", " forged"),
    ("X_Principal_Id", " forged"),
    ("X-Request-Id", " forged"),
];
const RESPONSE_HEADERS: &[(&str, &str)] = &[
    ("Content-Type", "text/plain; charset=\"x\""),
    ("cache-control", "no-store"),
    ("Set-Cookie", "a=1; Expires=Wed, 21 Oct 2099 07:28:00 GMT"),
    ("Set-Cookie", "b=2"),
    ("WWW-Authenticate", "Basic realm=\"a, b\""),
    ("Location", "/elsewhere?a=%20"),
    ("etag", "W/\"a\""),
    ("Content-Encoding", "gzip"),
    ("x-oDD-cASE", "1"),
    ("X_Under_Score", "1"),
    ("X-Empty", ""),
    ("X-Tabbed", "a\tb"),
    ("X-Latin", "caf\u{e9}"),
    ("RateLimit", "\"app\";r=1"),
];
const TRAILERS: &[&str] = &[
    "x-sum",
    "x-sum",
    "x-principal-id",
    "authorization",
    "content-type",
];
const STATUSES: &[u16] = &[
    200, 200, 200, 201, 204, 206, 299, 302, 304, 401, 404, 418, 503, 599,
];
const PART_SIZES: &[usize] = &[1, 2, 15, 16, 1000, 4096, 16_384, 70_000];

pub struct Case {
    pub method: &'static str,
    pub target: Vec<u8>,
    /// The path has more than ordinary segments.
    pub has_odd_path: bool,
    pub is_http_11: bool,
    pub flaw: Option<Flaw>,
    pub plan: Plan,
    lines: Vec<String>,
    /// With its framing.
    body: Vec<u8>,
}

/// A way in which a head breaks the grammar of RFC 9112.
#[derive(Clone, Copy, PartialEq)]
pub enum Flaw {
    BareLineFeeds,
    /// A line that every reader must refuse.
    Line,
}

/// What http_peer.mjs is to answer.
#[derive(Serialize)]
pub struct Plan {
    status: u16,
    pub interim: Vec<u16>,
    framing: &'static str,
    parts: Vec<usize>,
    headers: Vec<(&'static str, &'static str)>,
    trailers: Vec<(&'static str, &'static str)>,
}

impl Case {
    pub fn generate(random: &mut Rng) -> Self {
        let has_odd_path = one_in(random, 3);
        let mut case = Self {
            method: word(random, METHODS),
            target: target(random, has_odd_path),
            has_odd_path,
            is_http_11: !one_in(random, 10),
            flaw: None,
            plan: Plan::generate(random),
            lines: vec!["Host: api.test:8080".into()],
            body: Vec::new(),
        };

        case.add_headers(random);
        match random.u8(..4) {
            0 => case.add_sized_body(random),
            1 if case.is_http_11 => case.add_chunked_body(random),
            _ => {}
        }
        case.add_flaw(random);
        case
    }

    pub fn asks_for_trailers(&self) -> bool {
        self.is_http_11 && self.lines.iter().any(|line| line.starts_with("TE:"))
    }

    pub fn bytes(&self) -> Vec<u8> {
        [self.head(), self.body.clone()].concat()
    }

    fn head(&self) -> Vec<u8> {
        let end = if self.flaw == Some(Flaw::BareLineFeeds) {
            "\n"
        } else {
            "\r\n"
        };
        let minor = u8::from(self.is_http_11);
        let rest = format!(" HTTP/1.{minor}{end}{}{end}{end}", self.lines.join(end));

        let mut head = [self.method.as_bytes(), b" ", &self.target].concat();
        head.extend(rest.chars().map(|character| character as u8));
        head
    }

    fn add_headers(&mut self, random: &mut Rng) {
        for (name, value) in some(random, REQUEST_HEADERS, 6) {
            self.lines.push(format!("{name}:{value}"));
        }
        if one_in(random, 10) {
            self.lines
                .push(format!("X-Long: {}", "x".repeat(random.usize(1000..7000))));
        }
        if one_in(random, 10) {
            self.lines
                .extend(["Connection: x-hop".into(), "X-Hop: 1".into()]);
        }
        if random.bool() {
            self.lines
                .push(word(random, "TE:trailers TE:gzip;q=0.5,Trailers").into());
        }
        self.lines
            .push(format!("X-Plan: {}", serde_json::json!(self.plan)));
    }

    fn add_sized_body(&mut self, random: &mut Rng) {
        self.body = content(some(random, PART_SIZES, 2).iter().sum());
        let name = word(random, "Content-Length content-length");
        let zeros = word(random, "  00");
        self.lines
            .push(format!("{name}: {zeros}{}", self.body.len()));

        if one_in(random, 5) {
            self.lines.push("Expect: 100-continue".into());
        }
    }

    fn add_chunked_body(&mut self, random: &mut Rng) {
        let coding = word(random, "chunked chunked Chunked");
        self.lines.push(format!("Transfer-Encoding: {coding}"));
        for size in some(random, PART_SIZES, 3) {
            let digits = if random.bool() {
                format!("{size:x}")
            } else {
                format!("{size:06X}")
            };
            let extension = word(random, r#"   ;a ;a=b ;a="b;c""#);
            self.body.extend(format!("{digits}{extension}\r\n").bytes());
            self.body.extend(content(size));
            self.body.extend(b"\r\n");
        }

        let mut names = some(random, TRAILERS, 2);
        names.dedup();
        if !names.is_empty() && random.bool() {
            self.lines.push(format!("Trailer: {}", names.join(", ")));
        }
        self.body.extend(b"0\r\n");
        for name in names {
            self.body.extend(format!("{name}:  forged \r\n").bytes());
        }
        self.body.extend(b"\r\n");
    }

    fn add_flaw(&mut self, random: &mut Rng) {
        let line = match random.u8(..100) {
            0 | 1 => return self.flaw = Some(Flaw::BareLineFeeds),
            2 => "X-Spaced : 1",
            3 => "X-Null: a\0b",
            4 => "X-Return: a\rb",
            5 => "Content-Length: 1\r\nContent-Length: 2",
            6 => "Content-Length: -1",
            7 => "X-Folded: a\r\n b",
            _ => return,
        };
        self.lines.push(line.into());
        self.flaw = Some(Flaw::Line);
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let head = self.head().escape_ascii().to_string();
        write!(f, "{head:.900} and {} bytes", self.body.len())
    }
}

impl Plan {
    fn generate(random: &mut Rng) -> Self {
        let mut headers = some(random, RESPONSE_HEADERS, 5);
        let framing = word(random, "sized sized chunked chunked close");
        if framing != "close" && one_in(random, 10) {
            headers.extend([("Connection", "X-Hop"), ("X-Hop", "1")]);
        }

        Self {
            status: *random.choice(STATUSES).unwrap(),
            interim: if one_in(random, 6) {
                some(random, &[102, 103], 2)
            } else {
                Vec::new()
            },
            framing,
            parts: some(random, PART_SIZES, 3),
            headers,
            trailers: some(
                random,
                &[("x-sum", "a, b"), ("server-timing", "db;dur=5")],
                2,
            ),
        }
    }
}

/// An odd path has any byte but those that end a target, raw or escaped, or an odd segment.
fn target(random: &mut Rng, is_odd: bool) -> Vec<u8> {
    let mut segments: Vec<Vec<u8>> = Vec::new();
    for _ in 0..random.usize(1..4) {
        segments.push(word(random, PLAIN_SEGMENTS).into());
    }
    if is_odd {
        let segment = match random.u8(..4) {
            0 => word(random, ODD_SEGMENTS).into(),
            1 => format!("a%{:02x}b", random.u8(..)).into(),
            2 => vec![b'a', random.u8(b'!'..=b'~'), b'b'],
            _ => vec![b'a', random.u8(b'!'..), b'b'],
        };
        segments.insert(random.usize(..=segments.len()), segment);
    }

    let mut target = [b"/", &segments.join(&b'/')[..]].concat();
    if one_in(random, 5) {
        target.push(b'/');
    }
    if one_in(random, 3) {
        target.push(b'?');
        target.extend(word(random, QUERIES).bytes());
    }
    target
}

/// Bytes that look like the end of a chunked body.
fn content(length: usize) -> Vec<u8> {
    let mut bytes = b"0\r\n\r\n\xff\0".repeat(length / 7 + 1);
    bytes.truncate(length);
    bytes
}

fn one_in(random: &mut Rng, count: u8) -> bool {
    random.u8(..count) == 0
}

/// One of the words between single spaces. Two spaces in a row hold an empty one.
fn word(random: &mut Rng, words: &'static str) -> &'static str {
    random.choice(words.split(' ').collect::<Vec<_>>()).unwrap()
}

/// Up to `most` different members, in any order.
fn some<T: Copy>(random: &mut Rng, all: &[T], most: usize) -> Vec<T> {
    let mut members = all.to_vec();
    random.shuffle(&mut members);
    members.truncate(random.usize(..=most));
    members
}
