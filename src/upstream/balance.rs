//! Which endpoint gets a request: by weighted turns, or by a hash of the request's key.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::endpoint::Endpoint;
use super::server::Server;

/// An endpoint, with the server that it is an address of.
pub type Target<'a> = (&'a Server, Arc<Endpoint>);

/// The balancing of one upstream, which all request threads share.
#[derive(Default)]
pub struct Balancer {
    turn: AtomicU64,
}

/// How fit an endpoint is for the next attempt, the best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Ready,
    Ejected,
    Tried,
    TriedAndEjected,
}

impl Balancer {
    /// Prefers endpoints that are neither ejected nor `tried`, but takes those before giving up.
    /// One that fails its health checks is never taken.
    pub fn pick<'a>(
        &self,
        servers: &'a [Arc<Server>],
        key: Option<&str>,
        tried: &[u64],
        now: Duration,
    ) -> Option<Target<'a>> {
        // One address needs no list of candidates.
        if let [server] = servers
            && let [only] = &server.endpoints.load()[..]
        {
            if only.status.is_down() {
                return None;
            }
            return Some((server, only.clone()));
        }

        let candidates = best_ranked(servers, tried, now);
        match key {
            Some(key) => by_hash(candidates, key),
            None => self.by_turn(candidates),
        }
    }

    /// Round robin, in which each candidate takes as many turns as its weight.
    fn by_turn<'a>(&self, candidates: Vec<Target<'a>>) -> Option<Target<'a>> {
        let weights = candidates
            .iter()
            .map(|(server, _)| u64::from(server.weight));
        let total: u64 = weights.sum();
        if total == 0 {
            return None;
        }

        let turn = self.turn.fetch_add(1, Relaxed) % total;
        let mut end_of_share = 0;
        for (server, endpoint) in candidates {
            end_of_share += u64::from(server.weight);
            if turn < end_of_share {
                return Some((server, endpoint));
            }
        }
        None
    }
}

/// The healthy endpoints of the best rank that any has.
fn best_ranked<'a>(servers: &'a [Arc<Server>], tried: &[u64], now: Duration) -> Vec<Target<'a>> {
    let mut best = Rank::TriedAndEjected;
    let mut candidates = Vec::new();

    for server in servers {
        for endpoint in server.endpoints.load().iter() {
            let rank = match (tried.contains(&endpoint.id), endpoint.is_ejected(now)) {
                (false, false) => Rank::Ready,
                (false, true) => Rank::Ejected,
                (true, false) => Rank::Tried,
                (true, true) => Rank::TriedAndEjected,
            };
            if endpoint.status.is_down() || rank > best {
                continue;
            }

            if rank < best {
                best = rank;
                candidates.clear();
            }
            candidates.push((&**server, endpoint.clone()));
        }
    }
    candidates
}

/// Weighted rendezvous hashing: losing a server moves only that server's keys.
fn by_hash<'a>(candidates: Vec<Target<'a>>, key: &str) -> Option<Target<'a>> {
    let score = |(server, endpoint): &Target| f64::from(server.weight) / -endpoint.draw(key).ln();
    candidates
        .into_iter()
        .max_by(|a, b| score(a).total_cmp(&score(b)))
}

#[cfg(test)]
mod tests {
    use arc_swap::ArcSwap;

    use super::*;
    use crate::upstream::endpoint::Address;

    /// Servers named "a", "b" and so on, at 192.0.2.1 and onwards.
    fn servers(weights: &[u16]) -> Vec<Arc<Server>> {
        let server = |(index, weight): (u8, &u16)| {
            let address = Address::Tcp(([192, 0, 2, index + 1], 80).into());
            Arc::new(Server {
                label: char::from(b'a' + index).into(),
                lookup: None,
                base_path: String::new(),
                tls: None,
                endpoints: ArcSwap::from_pointee(vec![Endpoint::new(address)]),
                weight: *weight,
            })
        };
        (0..).zip(weights).map(server).collect()
    }

    fn label(target: Option<Target<'_>>) -> &str {
        target.map_or("-", |(server, _)| &server.label)
    }

    fn four_turns(servers: &[Arc<Server>], tried: &[u64]) -> String {
        let balancer = Balancer::default();
        (0..4)
            .map(|_| label(balancer.pick(servers, None, tried, Duration::ZERO)))
            .collect()
    }

    #[test]
    fn turns_follow_the_weights() {
        for (weights, expected) in [
            (&[][..], "----"),
            (&[5], "aaaa"),
            (&[1, 1], "abab"),
            (&[3, 1], "aaab"),
            (&[1, 2, 1], "abbc"),
        ] {
            assert_eq!(four_turns(&servers(weights), &[]), expected);
        }
    }

    #[test]
    fn every_version_sends_a_key_to_the_same_server() {
        for (weights, expected) in [
            (&[1, 1, 1][..], "bcaabaaaacbabbabbbcaaabb"),
            (&[1, 1], "baaabaaaaababbabbbbaaabb"),
            (&[1, 5, 2], "bcbabbabacbbbbabbbbcbbbb"),
        ] {
            let servers = servers(weights);
            let mut picked = String::new();
            for number in 0..24 {
                let key = format!("tenant-{number}");
                picked +=
                    label(Balancer::default().pick(&servers, Some(&key), &[], Duration::ZERO));
            }
            assert_eq!(picked, expected, "{weights:?}");
        }
    }

    #[test]
    fn tried_and_ejected_servers_come_last_and_failing_ones_never() {
        for (tried, ejected, down, expected) in [
            ("a", "", "", "bcbc"),
            ("", "b", "", "acac"),
            ("a", "bc", "", "bcbc"),
            ("abc", "a", "", "bcbc"),
            ("abc", "abc", "", "abca"),
            ("a", "a", "bc", "aaaa"),
            ("", "", "abc", "----"),
        ] {
            let servers = servers(&[1, 1, 1]);
            let mut tried_ids = Vec::new();
            for server in &servers {
                let endpoint = server.endpoints.load()[0].clone();
                if tried.contains(&server.label) {
                    tried_ids.push(endpoint.id);
                }
                if ejected.contains(&server.label) {
                    endpoint.eject_until(Duration::from_secs(1));
                }
                if down.contains(&server.label) {
                    endpoint.status.report(Err("down"));
                }
            }

            let picked = four_turns(&servers, &tried_ids);
            assert_eq!(picked, expected, "{tried}/{ejected}/{down}");
        }
    }
}
