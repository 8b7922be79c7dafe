//! Tokens and key sets, judged by `jose` and PyJWT.
//!
//! The gateway must admit a token exactly when both judges do. Where it differs on purpose, a case
//! has a plain twin, which says the same in the standard's way. The judges then judge the twin, so
//! a listed difference excuses nothing else that is wrong with the token.

mod shapes;
mod trusts;

use std::collections::BTreeMap;
use std::fs::File;
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use fastrand::Rng;
use proptest::prelude::any;
use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::{TestRunner, contextualize_config};
use serde_json::{Value, json};

use self::shapes::{Members, claim_shapes, header_shapes};
use self::trusts::{Trust, public_trusts, secret_trusts};
use crate::harness::*;

// The differences that are kept on purpose. docs/jwt.md gives the reason for each.
const FINER_UNITS: &str = "a time in milliseconds or finer is read as such";
const UNUSED_CLAIMS: &str = "`iat` and `jti` are not judged";
const SCALAR_SUBJECT: &str = "a `sub` that is a number or a boolean is read as text";
const EMPTY_SUBJECT: &str = "an empty `sub` is no principal";
const ODD_AUDIENCE: &str = "an audience that is not text is ignored";
const ODD_KEY_ID: &str = "a `kid` that is not text is ignored";
const CRITICAL: &str = "every `crit` is refused";
const PADDING: &str = "padding added to an unpadded token's signature is refused";
const KEY_FORMS: &str = "`x5c`, certificate maps and numbers of any length are read";

const HMAC: &[&str] = &["HS256", "HS384", "HS512"];
const RSA: &[&str] = &["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"];
const KINDS: [(&str, &[&str]); 6] = [
    ("secret", HMAC),
    ("rsa", RSA),
    ("p256", &["ES256"]),
    ("p384", &["ES384"]),
    ("p521", &["ES512"]),
    ("ed25519", &["EdDSA"]),
];

/// What is done to a token after it is signed.
#[derive(Clone, Copy, Debug)]
enum Damage {
    None,
    NoSignature,
    ShortSignature,
    ChangedSignature,
    OtherClaims,
    FourthPart,
    PaddedSignature,
}

impl Damage {
    fn apply(self, token: &str) -> String {
        let (signed, signature) = token.rsplit_once('.').unwrap();
        match self {
            Self::None => token.into(),
            Self::NoSignature => format!("{signed}."),
            Self::ShortSignature => format!("{signed}.{}", &signature[..40]),
            Self::ChangedSignature => {
                let other = if signature.starts_with('A') { 'B' } else { 'A' };
                format!("{signed}.{other}{}", &signature[1..])
            }
            // Three spaces, before the claims' opening brace.
            Self::OtherClaims => token.replacen('.', ".ICAg", 1),
            Self::FourthPart => format!("{token}.{signature}"),
            Self::PaddedSignature => {
                let width = signature.len().next_multiple_of(4);
                format!("{signed}.{signature:=<width$}")
            }
        }
    }
}

/// An ECDSA token whose signed parts need no padding may be from an issuer that pads.
fn is_padded_in_its_signature_alone(token: &str, order: &Value) -> bool {
    let (signed, signature) = token.rsplit_once('.').unwrap();
    let algorithm = order["header"]["alg"].as_str().unwrap_or_default();

    let lacks_padding = signed.split('.').any(|part| !part.len().is_multiple_of(4));
    let may_pad = signed.contains('=') || algorithm.starts_with("ES");
    signature.ends_with('=') && (lacks_padding || !may_pad)
}

#[derive(Debug)]
struct Case {
    /// Which of the trusts it is sent to.
    route: usize,
    minter: Library,
    /// What the minter is asked for: the token, and its plain twin.
    orders: [Value; 2],
    damage: Damage,
    differences: Vec<&'static str>,
}

/// Mostly the first, so that many tokens are good, or have just one fault.
fn mostly_first<'c, T>(random: &mut Rng, choices: &'c [T]) -> &'c T {
    let index = if random.u8(..100) < 82 {
        0
    } else {
        random.usize(..choices.len())
    };
    &choices[index]
}

fn generate(random: &mut Rng, trusts: &[Trust], shapes: &[(&str, Members)]) -> Case {
    let route = random.usize(..trusts.len());
    let trust = &trusts[route];
    let mut differences = Vec::new();
    if trust.files[0] != trust.files[1] {
        differences.push(KEY_FORMS);
    }

    let own = KINDS
        .into_iter()
        .find(|(kind, _)| *kind == trust.kind)
        .unwrap();
    let any = random.choice(KINDS).unwrap();
    let (kind, algorithms) = *mostly_first(random, &[own, own, any]);
    let owner = mostly_first(random, &["", "-stranger"]);
    let order = json!({
        "key": format!("{kind}{owner}.key"),
        "header": { "alg": random.choice(algorithms) },
        "padded": false,
    });

    let mut orders = [order.clone(), order];
    for (part, members) in shapes {
        for (name, shapes) in members {
            let shape = mostly_first(random, shapes);
            differences.extend(shape.difference);
            for (order, value) in orders.iter_mut().zip([&shape.sent, &shape.plain]) {
                if let Some(value) = value {
                    order[part][name] = value.clone();
                }
            }
        }
    }

    let minter = random.choice([Library::Jose, Library::PyJwt]).unwrap();
    if minter == Library::PyJwt && random.u8(..5) == 0 {
        for order in &mut orders {
            order["padded"] = true.into();
        }
    }

    use Damage::*;
    let damages = [
        None,
        NoSignature,
        ShortSignature,
        ChangedSignature,
        OtherClaims,
        FourthPart,
        PaddedSignature,
    ];
    let damage = *mostly_first(random, &damages);
    Case {
        route,
        minter,
        orders,
        damage,
        differences,
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Library {
    Jose,
    PyJwt,
}

impl Library {
    /// One result for each item.
    fn run(self, site: &Site, task: &str, items: &[Value]) -> Vec<Value> {
        let (program, script) = match self {
            Self::Jose => ("node".into(), "tests/clients/token_judge.mjs"),
            Self::PyJwt => (
                repo(".tools/venv/bin/python"),
                "tests/clients/token_judge.py",
            ),
        };
        site.write("input", json!(items).to_string());
        let output = stdout_of(
            Command::new(program)
                .arg(repo(script))
                .arg(task)
                .current_dir(site.path(""))
                .stdin(File::open(site.path("input")).unwrap()),
        );

        let results: Vec<Value> = serde_json::from_slice(&output).unwrap();
        assert_eq!(results.len(), items.len());
        results
    }
}

/// Each case's token, and its twin's.
fn mint_all(site: &Site, cases: &mut [Case]) -> Vec<[String; 2]> {
    let mut tokens = vec![[String::new(), String::new()]; cases.len()];
    for library in [Library::Jose, Library::PyJwt] {
        let own: Vec<_> = (0..cases.len())
            .filter(|at| cases[*at].minter == library)
            .collect();
        let orders: Vec<_> = own
            .iter()
            .flat_map(|at| cases[*at].orders.clone())
            .collect();

        let minted = library.run(site, "mint", &orders);
        for (at, pair) in own.into_iter().zip(minted.chunks(2)) {
            tokens[at] = [0, 1].map(|twin| cases[at].damage.apply(pair[twin].as_str().unwrap()));
            if is_padded_in_its_signature_alone(&tokens[at][0], &cases[at].orders[0]) {
                tokens[at][1] = Damage::NoSignature.apply(&tokens[at][1]);
                cases[at].differences.push(PADDING);
            } else if is_padded_in_its_signature_alone(&tokens[at][1], &cases[at].orders[1]) {
                tokens[at][1] = tokens[at][1].trim_end_matches('=').into();
            }
        }
    }
    tokens
}

fn config(trusts: &[Trust]) -> String {
    let section = |(number, trust): (usize, &Trust)| {
        let Trust {
            algorithms,
            setting,
            ..
        } = trust;
        format!(
            r#"
            [auth.a{number}]
            type = "jwt"
            algorithms = {algorithms:?}
            issuer = "https://id.example"
            audience = "api"
            {setting}

            [[route]]
            match = "/{number}"
            auth = "a{number}"
            "#
        )
    };
    trusts.iter().enumerate().map(section).collect()
}

#[test]
fn the_gateway_admits_the_tokens_that_both_jose_and_pyjwt_admit() {
    let settings = contextualize_config(seeded(500));
    let count = settings.cases;
    let seed = any::<u64>().new_tree(&mut TestRunner::new(settings));
    let mut random = Rng::with_seed(seed.unwrap().current());

    let (site, backend) = (Site::new(), Backend::start());
    Library::PyJwt.run(&site, "keys", &[]);
    let mut trusts = secret_trusts(&site, &mut random);
    for (kind, algorithms) in &KINDS[1..] {
        trusts.extend(public_trusts(&site, kind, algorithms[0]));
    }
    let gateway = site.start(&backend.url, &config(&trusts));

    let shapes = [("header", header_shapes()), ("claims", claim_shapes())];
    let mut cases: Vec<_> = (0..count)
        .map(|_| generate(&mut random, &trusts, &shapes))
        .collect();
    let tokens = mint_all(&site, &mut cases);

    let mut questions = Vec::new();
    for (case, pair) in cases.iter().zip(&tokens) {
        let Trust {
            files, algorithms, ..
        } = &trusts[case.route];
        for (token, file) in pair.iter().zip(files) {
            questions.push(json!({ "token": token, "trust": file, "algorithms": algorithms }));
        }
    }
    let [jose, pyjwt] =
        [Library::Jose, Library::PyJwt].map(|judge| judge.run(&site, "judge", &questions));
    let both_admit = |question: usize| jose[question] == true && pyjwt[question] == true;

    let mut tally = BTreeMap::<&str, u32>::new();
    let mut faults = Vec::new();
    for (at, case) in cases.iter().enumerate() {
        let login = format!("Authorization: Bearer {}", tokens[at][0]);
        let status = gateway.get(&format!("/{}", case.route), &[&login]).status;

        let (sent, twin) = (2 * at, 2 * at + 1);
        if status != if both_admit(twin) { 200 } else { 401 } {
            let file = &trusts[case.route].files[0];
            let (jose, pyjwt) = (&jose[twin], &pyjwt[twin]);
            faults.push(format!(
                "{status}, jose {jose}, PyJWT {pyjwt}, with {file}: {case:?}"
            ));
        }

        let outcome = match (both_admit(sent) == both_admit(twin), &case.differences[..]) {
            (true, _) if status == 200 => "admitted by all",
            (true, _) => "refused, as by a judge",
            (false, [difference]) => difference,
            (false, _) => "several differences at once",
        };
        *tally.entry(outcome).or_default() += 1;
    }

    println!("{count} tokens: {tally:#?}");
    assert!(
        faults.is_empty(),
        "{} differ:\n{}",
        faults.len(),
        faults[..faults.len().min(8)].join("\n")
    );
    for outcome in ["admitted by all", "refused, as by a judge"] {
        assert!(
            tally.get(outcome).copied().unwrap_or(0) >= count / 20,
            "too few are {outcome}"
        );
    }
}
