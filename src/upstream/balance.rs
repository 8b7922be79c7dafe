//! Which endpoint gets a request: by weighted turns, by the fewest requests in flight, or by a
//! hash of the request's key.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::ejection::{Admission, Trial};
use super::endpoint::Endpoint;
use super::server::Server;
use crate::config::upstream::{Balance, Upstream};

/// An endpoint, with the server that it is an address of.
type Candidate<'a> = (&'a Server, Arc<Endpoint>);

/// One request's use of an endpoint. Dropping it gives back what the request held there, so no
/// ending can leave a count up or a trial open.
pub struct Target<'a> {
    pub server: &'a Server,
    pub endpoint: Arc<Endpoint>,
    is_counted: bool,
    trial: Option<Trial>,
}

impl Drop for Target<'_> {
    fn drop(&mut self) {
        if self.is_counted {
            self.endpoint.in_flight.fetch_sub(1, Relaxed);
        }
        if let Some(trial) = self.trial {
            self.endpoint.ejection.end_trial(trial);
        }
    }
}

/// The balancing of one upstream, which all request threads share.
pub struct Balancer {
    balance: Balance,
    /// How long a trial request keeps others off its endpoint.
    trial_limit: Duration,
    /// Held for a few sums over the candidates, so that all threads take from one order of turns.
    turns: Mutex<()>,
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
    pub fn new(config: &Upstream) -> Self {
        Self {
            balance: config.balance,
            trial_limit: config.connect_timeout.0 + config.timeout.0,
            turns: Mutex::default(),
        }
    }

    /// Prefers endpoints that are neither ejected nor `tried`, but takes those before giving up.
    /// One that fails its health checks is never taken.
    pub fn pick<'a>(
        &self,
        servers: &'a [Arc<Server>],
        key: Option<&str>,
        tried: &[u64],
        now: Duration,
    ) -> Option<Target<'a>> {
        loop {
            let (rank, candidates) = best_ranked(servers, tried, now);
            let mut target = match key {
                Some(key) => self.target(by_hash(candidates, key)?),
                None => self.next_in_turn(candidates)?,
            };
            if matches!(rank, Rank::Ejected | Rank::TriedAndEjected) {
                return Some(target);
            }

            match target.endpoint.ejection.admit(now, self.trial_limit) {
                Admission::Usual => {}
                Admission::Trial(trial) => target.trial = Some(trial),
                // Another thread has taken the trial since the ranking.
                Admission::Refused => continue,
            }
            return Some(target);
        }
    }

    /// Books a request to an endpoint that was not the balancer's choice.
    pub fn assign<'a>(&self, candidate: Candidate<'a>) -> Target<'a> {
        let _turns = (self.balance == Balance::LeastRequests).then(|| self.turns.lock());
        self.target(candidate)
    }

    fn target<'a>(&self, (server, endpoint): Candidate<'a>) -> Target<'a> {
        let is_counted = self.balance == Balance::LeastRequests;
        if is_counted {
            endpoint.in_flight.fetch_add(1, Relaxed);
        }
        Target {
            server,
            endpoint,
            is_counted,
            trial: None,
        }
    }

    fn next_in_turn<'a>(&self, mut candidates: Vec<Candidate<'a>>) -> Option<Target<'a>> {
        let _turns = self.turns.lock();
        if self.balance == Balance::LeastRequests {
            keep_least_busy(&mut candidates);
        }

        let index = by_turn(&candidates)?;
        Some(self.target(candidates.swap_remove(index)))
    }
}

/// Smooth weighted round robin. Each candidate earns its weight, and the richest pays for the turn
/// with what all have earned. So a heavy server's turns are spread among the others'.
fn by_turn(candidates: &[Candidate<'_>]) -> Option<usize> {
    let mut earned = 0;
    let mut richest = None;

    for (index, (server, endpoint)) in candidates.iter().enumerate() {
        let weight = i64::from(server.weight);
        let credit = endpoint.credit.load(Relaxed) + weight;
        endpoint.credit.store(credit, Relaxed);
        earned += weight;

        if richest.is_none_or(|(_, most)| credit > most) {
            richest = Some((index, credit));
        }
    }

    let (index, credit) = richest?;
    let (_, endpoint) = &candidates[index];
    endpoint.credit.store(credit - earned, Relaxed);
    Some(index)
}

/// Keeps those with the fewest requests in flight for their weight.
fn keep_least_busy(candidates: &mut Vec<Candidate<'_>>) {
    let load = |(server, endpoint): &Candidate| {
        f64::from(endpoint.in_flight.load(Relaxed)) / f64::from(server.weight)
    };

    // Counts rise only under the lock, so whichever was least still passes.
    let least = candidates.iter().map(load).fold(f64::INFINITY, f64::min);
    candidates.retain(|candidate| load(candidate) <= least);
}

/// The best rank that any healthy endpoint has, and those that have it.
fn best_ranked<'a>(
    servers: &'a [Arc<Server>],
    tried: &[u64],
    now: Duration,
) -> (Rank, Vec<Candidate<'a>>) {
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
    (best, candidates)
}

/// Weighted rendezvous hashing: losing a server moves only that server's keys.
fn by_hash<'a>(candidates: Vec<Candidate<'a>>, key: &str) -> Option<Candidate<'a>> {
    let score =
        |(server, endpoint): &Candidate| f64::from(server.weight) / -endpoint.draw(key).ln();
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

    fn balancer(balance: Balance) -> Balancer {
        Balancer::new(&Upstream {
            balance,
            ..Upstream::default()
        })
    }

    fn label(target: Option<Target<'_>>) -> &str {
        target.map_or("-", |target| &target.server.label)
    }

    fn four_turns(servers: &[Arc<Server>], tried: &[u64]) -> String {
        let balancer = balancer(Balance::RoundRobin);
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
            (&[100, 100], "abab"),
            (&[3, 1], "aaba"),
            (&[1, 2, 1], "bacb"),
        ] {
            assert_eq!(four_turns(&servers(weights), &[]), expected);
        }
    }

    /// The targets of 600 picks on four threads, all still in flight.
    fn picks_at_once<'a>(balancer: &Balancer, servers: &'a [Arc<Server>]) -> Vec<Target<'a>> {
        let targets = Mutex::new(Vec::new());
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    for _ in 0..150 {
                        let target = balancer.pick(servers, None, &[], Duration::ZERO);
                        targets.lock().extend(target);
                    }
                });
            }
        });
        targets.into_inner()
    }

    fn shares(targets: &[Target<'_>]) -> [usize; 3] {
        ["a", "b", "c"].map(|name| {
            let own = targets.iter().filter(|target| target.server.label == name);
            own.count()
        })
    }

    #[test]
    fn threads_share_by_the_weights_exactly() {
        for balance in [Balance::RoundRobin, Balance::LeastRequests] {
            let servers = servers(&[1, 2, 3]);
            let targets = picks_at_once(&balancer(balance), &servers);
            assert_eq!(shares(&targets), [100, 200, 300], "{balance:?}");

            drop(targets);
            for server in &servers {
                assert_eq!(server.endpoints.load()[0].in_flight.load(Relaxed), 0);
            }
        }
    }

    #[test]
    fn threads_give_a_rested_server_one_trial_between_them() {
        let servers = servers(&[1, 1, 1]);
        let rested = servers[0].endpoints.load()[0].clone();
        rested
            .ejection
            .note_failure(1, Duration::ZERO, Duration::ZERO);

        let targets = picks_at_once(&balancer(Balance::RoundRobin), &servers);
        assert_eq!((shares(&targets)[0], targets.len()), (1, 600));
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
                picked += label(balancer(Balance::RoundRobin).pick(
                    &servers,
                    Some(&key),
                    &[],
                    Duration::ZERO,
                ));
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
                    endpoint
                        .ejection
                        .note_failure(1, Duration::ZERO, Duration::from_secs(1));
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
