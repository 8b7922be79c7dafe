//! Checks passwords off the request threads, and remembers the good ones.
//!
//! - Only a good password is remembered. Every wrong one is hashed, and waits in the same queues
//!   whoever it names, so the time of a refusal does not tell who is a user.
//! - An address has one turn at a time, so a flood from one delays the others by one check.
//! - A good password passes at once from an address that has sent it before, whatever is queued.
//! - From any other address it is looked up only in that address's turn. Otherwise a guesser could
//!   try passwords against this memory at the network's speed, and never wait for a hash.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};

use super::users::Users;
use crate::auth::slow_hash::{self, SlowHash};
use crate::base::sha256;
use crate::envelope::{Reason, Refusal};
use crate::request::BasicCredentials;

/// Addresses share this many lines, which bounds the checks that wait for a thread.
const LINES: usize = 1024;
const MAX_REMEMBERED: usize = 100_000;

/// Stands for a user, their hash and a password. A changed hash therefore forgets its password.
type Digest = [u8; 32];

/// What is known of passwords, and who is waiting. It outlives reloads.
pub struct Checker {
    good: Cache<Digest, ()>,
    good_from: Cache<(Digest, IpAddr), ()>,
    lines: Box<[Arc<Mutex<()>>]>,
    /// Random, so that nobody can choose an address that shares another's line.
    line_hasher: RandomState,
    timeout: Duration,
}

impl Checker {
    pub fn new(timeout: Duration) -> Self {
        Self {
            good: Cache::new(MAX_REMEMBERED),
            good_from: Cache::new(MAX_REMEMBERED),
            lines: (0..LINES).map(|_| Arc::default()).collect(),
            line_hasher: RandomState::new(),
            timeout,
        }
    }

    /// Whether the password is the user's. It refuses with 503 if it cannot tell in time.
    pub async fn check(
        self: &Arc<Self>,
        users: &Arc<Users>,
        sent: BasicCredentials,
        client: IpAddr,
    ) -> Result<bool, Refusal> {
        let digest = digest(&sent, users.hash_of(&sent.user));
        let network = network_of(client);
        if self.good_from.get(&(digest, network)).is_some() {
            return Ok(true);
        }

        let Some(is_good) = Box::pin(self.check_in_turn(users, sent, digest, network)).await else {
            let refusal = Reason::KeysUnavailable.because("too many passwords wait to be checked");
            return Err(refusal.retry_after(self.timeout));
        };
        if is_good {
            self.good_from.insert((digest, network), ());
        }
        Ok(is_good)
    }

    async fn check_in_turn(
        self: &Arc<Self>,
        users: &Arc<Users>,
        sent: BasicCredentials,
        digest: Digest,
        network: IpAddr,
    ) -> Option<bool> {
        let deadline = Instant::now() + self.timeout;
        let line = self.line_of(network).clone();
        let turn = timeout_at(deadline, line.lock_owned()).await.ok()?;
        if self.good.get(&digest).is_some() {
            return Some(true);
        }

        // A task of its own keeps the turn, so that a guess is paid for even if its client leaves.
        let (checker, users) = (self.clone(), users.clone());
        let task = tokio::spawn(async move {
            let thread = timeout_at(deadline, slow_hash::thread()).await.ok()??;
            let job = tokio::task::spawn_blocking(move || {
                let is_good = checker.recall_or_verify(&users, &sent, digest);
                drop((turn, thread));
                is_good
            });
            job.await.ok()
        });
        task.await.ok()?
    }

    /// Another address may have sent the same password while this one waited for a thread.
    fn recall_or_verify(&self, users: &Users, sent: &BasicCredentials, digest: Digest) -> bool {
        if self.good.get(&digest).is_some() {
            return true;
        }

        let is_good = users.verify(&sent.user, &sent.password);
        if is_good {
            self.good.insert(digest, ());
        }
        is_good
    }

    fn line_of(&self, network: IpAddr) -> &Arc<Mutex<()>> {
        &self.lines[self.line_hasher.hash_one(network) as usize % LINES]
    }
}

/// Neither a user's name nor a hash has a colon, so no two sets of parts read alike.
fn digest(sent: &BasicCredentials, hash: Option<&SlowHash>) -> Digest {
    let hash = hash.map_or("", SlowHash::as_str);
    sha256([&sent.user, hash, &sent.password].join(":").as_bytes())
}

/// One IPv6 subscriber has a whole /64 (RFC 4291 §2.5.4).
fn network_of(client: IpAddr) -> IpAddr {
    match client.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::super::htpasswd;
    use super::*;

    const HOME: [u8; 4] = [192, 0, 2, 1];

    struct Fixture {
        checker: Arc<Checker>,
        users: Arc<Users>,
    }

    /// Each user's password is their name in upper case.
    fn users(costs: &[(&str, u32)]) -> Arc<Users> {
        let mut file = String::new();
        for (user, cost) in costs {
            let hash = bcrypt::hash(user.to_uppercase(), *cost).unwrap();
            file += &format!("{user}:{hash}\n");
        }
        Arc::new(Users::new(htpasswd::parse(file.as_bytes()).unwrap()))
    }

    impl Fixture {
        fn new(costs: &[(&str, u32)]) -> Self {
            Self {
                checker: Arc::new(Checker::new(Duration::from_secs(60))),
                users: users(costs),
            }
        }

        async fn check(&self, user: &str, password: &str, client: [u8; 4]) -> Result<bool, Reason> {
            let sent = BasicCredentials {
                user: user.into(),
                password: password.into(),
            };
            let verdict = self.checker.check(&self.users, sent, client.into()).await;
            verdict.map_err(|refusal| refusal.reason)
        }

        /// The costs of the hashes that were computed since it was last asked.
        fn paid(&self) -> Vec<String> {
            let mut costs = std::mem::take(&mut *self.users.computed.lock());
            costs.sort();
            costs
        }

        fn line(&self, client: [u8; 4]) -> &Arc<Mutex<()>> {
            self.checker.line_of(client.into())
        }

        fn address_in_another_line(&self) -> [u8; 4] {
            let mut addresses = (2..=255).map(|host| [192, 0, 2, host]);
            let is_apart = |other: &[u8; 4]| !Arc::ptr_eq(self.line(*other), self.line(HOME));
            addresses.find(is_apart).unwrap()
        }
    }

    #[tokio::test]
    async fn every_refusal_costs_the_same_hashes_whatever_is_remembered() {
        let fixture = Fixture::new(&[("ann", 4), ("bob", 5), ("cat", 4)]);

        for _before_and_after_ann_signs_in in 0..2 {
            // "ANN" and "BOB" are the passwords of the decoys.
            for (user, password) in [
                ("ann", "wrong"),
                ("ann", "BOB"),
                ("bob", "ANN"),
                ("cat", "ANN"),
                ("nobody", "wrong"),
                ("nobody", "ANN"),
                ("", ""),
            ] {
                assert_eq!(fixture.check(user, password, HOME).await, Ok(false));
                assert_eq!(fixture.paid(), ["04", "05"], "{user}:{password}");
            }

            assert_eq!(fixture.check("ann", "ANN", HOME).await, Ok(true));
            fixture.paid();
        }
    }

    #[tokio::test]
    async fn a_good_password_is_paid_for_once_and_each_queued_guess_in_full() {
        let fixture = Fixture::new(&[("ann", 4)]);

        for (user, password, verdict, hashes) in [
            ("ann", "ANN", true, 1),
            ("ann", "ANN", true, 0),
            ("ann", "wrong", false, 12),
            ("nobody", "wrong", false, 12),
        ] {
            let at_once = (0..12).map(|n| fixture.check(user, password, [192, 0, 2, n % 3]));

            assert_eq!(join_all(at_once).await, [Ok(verdict); 12]);
            assert_eq!(fixture.paid().len(), hashes, "{user}:{password}");
        }
    }

    #[tokio::test]
    async fn a_busy_line_refuses_all_guesses_alike_and_locks_no_known_user_out() {
        let mut fixture = Fixture::new(&[("ann", 4), ("bob", 4)]);
        let elsewhere = fixture.address_in_another_line();
        assert_eq!(fixture.check("ann", "ANN", HOME).await, Ok(true));
        assert_eq!(fixture.check("bob", "BOB", elsewhere).await, Ok(true));
        fixture.paid();

        Arc::get_mut(&mut fixture.checker).unwrap().timeout = Duration::from_millis(1);
        let _flood = fixture.line(HOME).lock().await;

        assert_eq!(fixture.check("ann", "ANN", HOME).await, Ok(true));
        assert_eq!(fixture.check("ann", "ANN", elsewhere).await, Ok(true));
        // The last guess is right, and the flood's address must not learn so for free.
        for (user, password) in [("ann", "wrong"), ("nobody", "wrong"), ("bob", "BOB")] {
            let verdict = fixture.check(user, password, HOME).await;
            assert_eq!(verdict, Err(Reason::KeysUnavailable));
        }
        assert!(fixture.paid().is_empty());
    }

    #[tokio::test]
    async fn a_guess_whose_client_leaves_keeps_its_turn_until_it_is_paid_for() {
        let fixture = Fixture::new(&[("ann", 4)]);

        assert_eq!(fixture.check("ann", "wrong", HOME).now_or_never(), None);

        let _next_turn = fixture.line(HOME).lock().await;
        assert_eq!(fixture.paid().len(), 1);
    }

    #[tokio::test]
    async fn a_password_is_forgotten_with_its_hash() {
        let mut fixture = Fixture::new(&[("ann", 4)]);
        assert_eq!(fixture.check("ann", "ANN", HOME).await, Ok(true));

        fixture.users = users(&[("bob", 4)]);

        assert_eq!(fixture.check("ann", "ANN", HOME).await, Ok(false));
    }

    #[test]
    fn an_ipv6_network_counts_as_one_address() {
        let network = |address: &str| network_of(address.parse().unwrap()).to_string();

        assert_eq!(network("2001:db8:0:1:2:3:4:5"), "2001:db8:0:1::");
        assert_eq!(network("::ffff:192.0.2.1"), "192.0.2.1");
    }
}
