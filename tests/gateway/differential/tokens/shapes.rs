//! The values that a token's claims and header are given.

use super::*;

/// One value of a claim or a header parameter. `None` leaves it out.
#[derive(Clone)]
pub struct Shape {
    pub sent: Option<Value>,
    /// What stands for it in the plain twin.
    pub plain: Option<Value>,
    pub difference: Option<&'static str>,
}

const ABSENT: Shape = Shape {
    sent: None,
    plain: None,
    difference: None,
};

fn is(value: impl Into<Value>) -> Shape {
    let value = Some(value.into());
    Shape {
        sent: value.clone(),
        plain: value,
        difference: None,
    }
}

impl Shape {
    fn read_as(self, plain: Shape, difference: &'static str) -> Self {
        Self {
            sent: self.sent,
            plain: plain.sent,
            difference: Some(difference),
        }
    }
}

/// The members of a header or of the claims, each with its shapes. The first is the usual one.
pub type Members = Vec<(&'static str, Vec<Shape>)>;

pub fn claim_shapes() -> Members {
    let (past, future) = (now() - 7200, now() + 7200);
    let times = |usual: Shape| {
        let mut shapes = vec![usual, ABSENT, is(past), is(future), is(future as f64 + 0.5)];
        shapes.extend([
            is(0),
            is(-1),
            is(253_402_300_799u64),
            is(future.to_string()),
        ]);
        shapes.extend([is(Value::Null), is(true), is([future])]);
        for time in [past, future] {
            for per_second in [1000, 1_000_000, 1_000_000_000] {
                shapes.push(is(time * per_second).read_as(is(time), FINER_UNITS));
            }
        }
        shapes
    };
    let unused = |shape: Shape| shape.read_as(ABSENT, UNUSED_CLAIMS);
    let issuer = "https://id.example";

    vec![
        ("exp", times(is(future))),
        ("nbf", times(ABSENT)),
        (
            "iat",
            vec![is(past), ABSENT, unused(is(future)), unused(is("today"))],
        ),
        ("jti", vec![ABSENT, is("a"), unused(is(7))]),
        (
            "iss",
            vec![
                is(issuer),
                ABSENT,
                is(format!("{issuer}/")),
                is(issuer.to_uppercase()),
                is("https://id"),
                is([issuer]),
                is(7),
            ],
        ),
        (
            "aud",
            vec![
                is("api"),
                ABSENT,
                is(["web", "api"]),
                is(["web"]),
                is("api web"),
                is("ap"),
                is(json!([])),
                is([["api"]]),
                is(json!({ "api": true })),
                is(json!([7, "api"])).read_as(is("api"), ODD_AUDIENCE),
            ],
        ),
        (
            "sub",
            vec![
                is("ann"),
                ABSENT,
                is("é\u{1f511}\n\0"),
                is(["ann"]),
                is(Value::Null),
                is(7).read_as(is("7"), SCALAR_SUBJECT),
                is(true).read_as(is("true"), SCALAR_SUBJECT),
                is("").read_as(ABSENT, EMPTY_SUBJECT),
            ],
        ),
        (
            "more",
            vec![
                ABSENT,
                is(json!({ "exp": 0, "a": [[1e300]] })),
                is("x".repeat(5000)),
            ],
        ),
    ]
}

pub fn header_shapes() -> Members {
    let unknown = is(["extension"]);
    vec![
        (
            "kid",
            vec![
                is("k"),
                ABSENT,
                is("K"),
                is("spare"),
                is(7).read_as(ABSENT, ODD_KEY_ID),
            ],
        ),
        ("typ", vec![is("JWT"), ABSENT, is("at+jwt")]),
        (
            "crit",
            vec![
                ABSENT,
                unknown.clone(),
                is(["b64"]).read_as(unknown, CRITICAL),
            ],
        ),
        ("b64", vec![is(true)]),
        ("extension", vec![is(1)]),
    ]
}
