//! Exchanges with Node's server: sent direct, through nginx, and through the gateway.
//!
//! Each gives a set of facts about what the backend saw and what the client got. Every fact must be
//! the same all three ways, unless a listed difference covers that very fact and its value.

mod case;
mod facts;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use proptest::prelude::any;
use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::{TestRunner, contextualize_config};

use self::case::{Case, Flaw};
use self::facts::{Fact, Facts, exchange};
use crate::harness::*;

// Where the gateway differs on purpose. docs/protocols.md gives the reason for each.
const AMBIGUOUS_PATH: &str = "gateway: a path that can be read in two ways is refused";
const ESCAPED: &str = "gateway: what no URL may hold is escaped";
const FRAGMENT: &str = "gateway: a fragment is dropped";
const OWNED: &str = "gateway: headers that name the caller are the gateway's";
const NOMINATED: &str = "gateway: what `Connection` names is dropped";
const COOKIES: &str = "gateway: cookies go as one `Cookie` line";
const UNASKED_TRAILERS: &str = "gateway: a client gets trailers only with `TE: trailers`";
const HEAD_ONLY: &str = "gateway: a trailer cannot stand in for a header";
const HTTP_10: &str = "gateway: an HTTP/1.0 client gets no 1xx";
const BARE_LINE_FEEDS: &str = "both: a head with bare line feeds is restated";
const PER_HOP: &str = "both: hop-by-hop headers and framing are restated";

// Where nginx differs from the direct exchange.
const NGINX_TRAILERS: &str = "nginx: drops trailers";
const NGINX_INTERIM: &str = "nginx: takes a 102 or 103 for the final response, so is not asked";
const NGINX_REFUSES: &str = "nginx: refuses TRACE, and paths that it cannot normalise";
const NGINX_SERVER: &str = "nginx: adds `Server`";

const NGINX_CONFIG: &str = r#"
    underscores_in_headers on;
    ignore_invalid_headers off;
    error_log /dev/null;
    location / {
        proxy_pass BACKEND;
        proxy_http_version 1.1;
        proxy_set_header Host $http_host;
        proxy_buffering off;
        proxy_buffer_size 64k;
        proxy_buffers 4 64k;
        proxy_redirect off;
    }
"#;

#[test]
fn an_exchange_is_the_same_direct_through_nginx_and_through_the_gateway() {
    let settings = contextualize_config(seeded(600));
    let count = settings.cases;
    let seed = any::<u64>().new_tree(&mut TestRunner::new(settings));
    let mut random = Rng::with_seed(seed.unwrap().current());

    let (site, (_server, url)) = (Site::new(), node_server("http1"));
    let nginx = Nginx::start(&site, "", &NGINX_CONFIG.replace("BACKEND", &url));
    let config = format!(
        r#"
        [log]
        access = false

        [defaults]
        upstream = "api"
        errors.upstream = "pass"
        error_codes.ambiguous_path = "ambiguous_path"

        {OPEN}
        "#
    );
    let gateway = site.start(&url, &config);

    let mut tally = BTreeMap::<&str, u32>::new();
    let mut faults = Vec::new();
    for _ in 0..count {
        let case = Case::generate(&mut random);
        let direct = exchange(url.trim_start_matches("http://"), &case);
        let ours = exchange(&gateway.addresses[0], &case);

        let mut findings = Findings::default();
        findings.judge_gateway(&case, &direct, &ours, &gateway);
        if case.plan.interim.is_empty() {
            findings.judge_nginx(&case, &direct, &exchange(&nginx.address, &case));
        } else {
            findings.notes.insert(NGINX_INTERIM);
        }

        for note in findings.notes {
            *tally.entry(note).or_default() += 1;
        }
        faults.extend(
            findings
                .faults
                .iter()
                .map(|fault| format!("{fault:.400}\n    in {case}")),
        );
    }

    println!("{count} cases: {tally:#?}");
    let first = &faults[..faults.len().min(20)];
    assert!(
        faults.is_empty(),
        "{} faults:\n{}",
        faults.len(),
        first.join("\n")
    );
    assert!(tally[COMPARED] > count / 2);
}

const COMPARED: &str = "served direct and by the gateway, and compared fact by fact";
const REFUSED: &str = "refused direct and through the gateway";

/// What came of one case.
#[derive(Default)]
struct Findings {
    notes: BTreeSet<&'static str>,
    faults: Vec<String>,
}

impl Findings {
    fn judge_gateway(&mut self, case: &Case, direct: &Facts, ours: &Facts, gateway: &Gateway) {
        let note = match (direct.was_served(), ours.was_served()) {
            (true, true) => {
                self.compare("gateway", direct, ours, |fact| {
                    gateway_differs(case, fact, direct, ours)
                });
                Some(COMPARED)
            }
            (false, false) => (ours.status() == "400").then_some(REFUSED),
            (false, true) => (case.flaw == Some(Flaw::BareLineFeeds)).then_some(BARE_LINE_FEEDS),
            (true, false) if ours.status() != "400" => None,
            (true, false) => is_ambiguous(case, gateway).then_some(AMBIGUOUS_PATH),
        };
        self.note(note, || {
            format!("direct {}, gateway {}", direct.outcome(), ours.outcome())
        });
    }

    fn judge_nginx(&mut self, case: &Case, direct: &Facts, nginx: &Facts) {
        let note = match (direct.was_served(), nginx.was_served()) {
            (true, true) => {
                return self.compare("nginx", direct, nginx, |fact| nginx_differs(fact, nginx));
            }
            (false, false) => return,
            (false, true) => (case.flaw == Some(Flaw::BareLineFeeds)).then_some(BARE_LINE_FEEDS),
            (true, false) => (case.method == "TRACE" || case.has_odd_path).then_some(NGINX_REFUSES),
        };
        self.note(note, || {
            format!("direct {}, nginx {}", direct.outcome(), nginx.outcome())
        });
    }

    fn compare(
        &mut self,
        proxy: &str,
        direct: &Facts,
        proxied: &Facts,
        explain: impl Fn(&Fact) -> Option<&'static str>,
    ) {
        for fact in direct.differences(proxied) {
            let (expected, got) = (direct.get(fact), proxied.get(fact));
            self.note(explain(fact), || {
                format!("{fact:?}: direct {expected:?}, {proxy} {got:?}")
            });
        }
    }

    /// Counts a listed difference. What has no listing is a fault.
    fn note(&mut self, listed: Option<&'static str>, fault: impl FnOnce() -> String) {
        match listed {
            Some(note) => drop(self.notes.insert(note)),
            None => self.faults.push(fault()),
        }
    }
}

/// Asks again with GET, since the refusal of a HEAD has no body to give its reason.
fn is_ambiguous(case: &Case, gateway: &Gateway) -> bool {
    let reply = gateway.get(&String::from_utf8_lossy(&case.target), &[]);
    case.has_odd_path && reply.text().contains("ambiguous_path")
}

fn gateway_differs(case: &Case, fact: &Fact, direct: &Facts, ours: &Facts) -> Option<&'static str> {
    let (sent, got) = (direct.get(fact), ours.get(fact));
    let is_dropped = got.is_empty();
    let is_asked = case.asks_for_trailers();

    let (holds, difference) = match fact {
        _ if is_per_hop(fact) => (true, PER_HOP),
        Fact::Target if sent[0].contains('#') => (got[0] == escaped(&sent[0]), FRAGMENT),
        Fact::Target => (got[0] == escaped(&sent[0]), ESCAPED),
        Fact::RequestHeader(name) => match name.replace('_', "-").as_str() {
            "x-request-id" | "x-forwarded-for" | "x-forwarded-host" | "x-forwarded-proto"
            | "x-real-ip" | "x-principal-id" => (!got.concat().contains("forged"), OWNED),
            "x-hop" => (is_dropped, NOMINATED),
            "cookie" => (got == [one_cookie_line(sent)], COOKIES),
            "trailer" => (got == ["Trailer: x-sum"] || is_dropped, HEAD_ONLY),
            _ => return None,
        },
        Fact::RequestTrailer(name) => (is_dropped && name != "x-sum", HEAD_ONLY),
        Fact::Interim => (is_dropped && !case.is_http_11, HTTP_10),
        Fact::ResponseHeader(name) => match name.as_str() {
            "x-request-id" => (got.len() == 1, OWNED),
            "x-hop" => (is_dropped, NOMINATED),
            "trailer" => (is_dropped && !is_asked, UNASKED_TRAILERS),
            _ => return None,
        },
        Fact::ResponseTrailer(_) => (is_dropped && !is_asked, UNASKED_TRAILERS),
        _ => return None,
    };
    holds.then_some(difference)
}

fn nginx_differs(fact: &Fact, nginx: &Facts) -> Option<&'static str> {
    let got = nginx.get(fact);
    match fact {
        _ if is_per_hop(fact) => Some(PER_HOP),
        Fact::RequestTrailer(_) | Fact::ResponseTrailer(_) if got.is_empty() => {
            Some(NGINX_TRAILERS)
        }
        Fact::ResponseHeader(name) if name == "server" => Some(NGINX_SERVER),
        Fact::ResponseHeader(name) if name == "trailer" => Some(NGINX_TRAILERS),
        _ => None,
    }
}

fn is_per_hop(fact: &Fact) -> bool {
    let names = "connection keep-alive te upgrade expect content-length transfer-encoding";
    match fact {
        Fact::RequestHeader(name) | Fact::ResponseHeader(name) => {
            names.split(' ').any(|known| known == name)
        }
        _ => false,
    }
}

/// A target as a browser would send it (the URL Standard's percent-encode sets).
fn escaped(target: &str) -> String {
    let target = target.split('#').next().unwrap();
    let target = target
        .replace('"', "%22")
        .replace('<', "%3C")
        .replace('>', "%3E");
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    path.replace('`', "%60") + query
}

fn one_cookie_line(lines: &[String]) -> String {
    let values: Vec<_> = lines.iter().map(|line| &line["cookie: ".len()..]).collect();
    format!("Cookie: {}", values.join("; "))
}
