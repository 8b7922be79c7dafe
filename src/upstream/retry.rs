//! Whether a request is sent again after a failure, and where.
//!
//! - A request that the backend may have acted on goes again only if its method allows that.
//! - A connection's failure is not the server's, so the request stays with its server.
//! - `retries` bounds the attempts that may have been acted on. An address that never got the
//!   request uses none, and nor does the first stale connection.

use std::time::Duration;

use http::Method;

use super::failure::Failure;
use crate::config::upstream::{RetryTimeouts, Upstream};

/// How often a request goes back to a server that declines it, before that server has failed.
const MAX_DECLINES: u8 = 4;
/// The most addresses that a request moves through without using its `retries`.
const MAX_ADDRESSES: usize = 64;

/// What a method promises of a request that is made twice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Repeatability {
    /// It only reads (RFC 9110 §9.2.1).
    Safe,
    /// Twice has the effect of once (RFC 9110 §9.2.2).
    Idempotent,
    Neither,
}

impl Repeatability {
    /// As IANA's HTTP Method Registry has it. An unknown method promises nothing.
    pub fn of(method: &Method) -> Self {
        match method.as_str() {
            "GET" | "HEAD" | "OPTIONS" | "PROPFIND" | "QUERY" | "REPORT" | "SEARCH" | "TRACE" => {
                Self::Safe
            }
            "PUT" | "DELETE" | "ACL" | "BASELINE-CONTROL" | "BIND" | "CHECKIN" | "CHECKOUT"
            | "COPY" | "LABEL" | "LINK" | "MERGE" | "MKACTIVITY" | "MKCALENDAR" | "MKCOL"
            | "MKREDIRECTREF" | "MKWORKSPACE" | "MOVE" | "ORDERPATCH" | "PROPPATCH" | "REBIND"
            | "UNBIND" | "UNCHECKOUT" | "UNLINK" | "UNLOCK" | "UPDATE" | "UPDATEREDIRECTREF"
            | "VERSION-CONTROL" => Self::Idempotent,
            _ => Self::Neither,
        }
    }
}

/// Where a request's next attempt goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Retry {
    SameServer,
    /// Wherever the balancer says, which prefers an address that has not been tried.
    Elsewhere,
}

/// What one request's failed attempts have used up.
#[derive(Default)]
pub struct Retries {
    /// The ids of the endpoints that it has given up on.
    tried: Vec<u64>,
    /// Spent on connections that never came about.
    connecting: Duration,
    /// Of the upstream's `retries`.
    used: u8,
    /// By the present server.
    declines: u8,
    met_stale: bool,
    /// The present server's other pooled connections may be no better than the last.
    distrusts_pool: bool,
}

impl Retries {
    pub fn tried(&self) -> &[u64] {
        &self.tried
    }

    /// Whether the next attempt may take a pooled connection to the endpoint with this id.
    pub fn may_reuse(&self, endpoint: u64) -> bool {
        !self.distrusts_pool && !self.tried.contains(&endpoint)
    }

    /// Whether the next attempt is the last at a server that declines. It has a new connection to
    /// itself, so that only the server can be to blame for it.
    pub fn needs_own_connection(&self) -> bool {
        self.declines == MAX_DECLINES
    }

    pub fn note_connecting(&mut self, spent: Duration) {
        self.connecting += spent;
    }

    /// Notes a failure at the endpoint with this id, and says whether it is that server's own.
    pub fn note(&mut self, failure: Failure, endpoint: u64) -> bool {
        let stays = match failure {
            Failure::Stale => true,
            Failure::Declined => self.declines < MAX_DECLINES,
            _ => false,
        };
        if !stays {
            self.tried.push(endpoint);
            self.declines = 0;
            self.distrusts_pool = false;
            return !matches!(failure, Failure::Local | Failure::CutShort);
        }

        // A connection that declines is retired, so the pool has others.
        self.declines += u8::from(failure == Failure::Declined);
        self.distrusts_pool |= failure == Failure::Stale || self.needs_own_connection();
        false
    }

    /// What follows the failure that was last [noted](Self::note). `has_untried` is whether a
    /// healthy address is left that is not among [`Self::tried`].
    pub fn next(
        &mut self,
        config: &Upstream,
        method: Repeatability,
        failure: Failure,
        has_untried: bool,
    ) -> Option<Retry> {
        let connecting_limit = config.connect_timeout.0 * (u32::from(config.retries) + 1);
        if config.retries == 0
            || self.connecting >= connecting_limit
            || !may_repeat(config, method, failure)
        {
            return None;
        }

        let (retry, is_free) = match failure {
            Failure::Stale => (
                Retry::SameServer,
                !std::mem::replace(&mut self.met_stale, true),
            ),
            Failure::Declined if self.declines > 0 => (Retry::SameServer, true),
            Failure::Local | Failure::Connect | Failure::Declined => (
                Retry::Elsewhere,
                has_untried && self.tried.len() < MAX_ADDRESSES,
            ),
            Failure::Broken | Failure::Timeout | Failure::CutShort => (Retry::Elsewhere, false),
        };

        if !is_free {
            if self.used == config.retries {
                return None;
            }
            self.used += 1;
        }
        Some(retry)
    }
}

/// Whether sending the request again can do no harm (RFC 9110 §9.2.2).
fn may_repeat(config: &Upstream, method: Repeatability, failure: Failure) -> bool {
    match failure {
        Failure::Local | Failure::Connect | Failure::Declined => true,
        Failure::Stale | Failure::Broken => method != Repeatability::Neither,
        Failure::Timeout => match config.retry_timeouts {
            RetryTimeouts::Never => false,
            RetryTimeouts::Safe => method == Repeatability::Safe,
            RetryTimeouts::Idempotent => method != Repeatability::Neither,
        },
        Failure::CutShort => false,
    }
}

#[cfg(test)]
mod tests {
    use super::Failure::*;
    use super::*;

    /// What follows each failure among so many addresses: `=` for the same server, `>` for
    /// another, `.` for the end. A `!` before it blames the server.
    fn course(config: &Upstream, method: &str, addresses: u64, failures: &[Failure]) -> String {
        let method = Repeatability::of(&method.parse().unwrap());
        let mut retries = Retries::default();
        let mut course = String::new();

        for failure in failures {
            if retries.note(*failure, retries.tried().len() as u64 % addresses) {
                course.push('!');
            }
            let has_untried = (retries.tried().len() as u64) < addresses;
            course.push(match retries.next(config, method, *failure, has_untried) {
                Some(Retry::SameServer) => '=',
                Some(Retry::Elsewhere) => '>',
                None => return course + ".",
            });
        }
        course
    }

    #[test]
    fn each_failure_has_its_course() {
        for (method, addresses, failures, expected) in [
            ("POST", 2, &[Stale][..], "."),
            ("PATCH", 2, &[Broken], "!."),
            ("LOCK", 2, &[Stale], "."),
            ("put", 2, &[Stale], "."),
            ("GET", 2, &[Timeout], "!."),
            ("GET", 2, &[CutShort], "."),
            ("PUT", 9, &[Stale, Broken, Broken, Broken], "=!>!>!."),
            ("POST", 1, &[Connect; 9], "!>!>!."),
            ("POST", 4, &[Connect; 9], "!>!>!>!>!>!."),
            ("POST", 2, &[Local; 9], ">>>."),
            ("POST", 2, &[Declined; 7], "====!>=="),
            ("POST", 1, &[Declined; 99], "====!>====!>====!."),
            // A request that kills each server it reaches does not get to all of them.
            ("GET", 9, &[Stale, Connect].repeat(9), "=!>=!>=!>."),
        ] {
            let seen = course(&Upstream::default(), method, addresses, failures);
            assert_eq!(seen, expected, "{method} {failures:?}");
        }
    }

    #[test]
    fn with_no_retries_a_request_has_one_attempt() {
        let config = Upstream {
            retries: 0,
            ..Upstream::default()
        };
        for failure in [Local, Connect, Declined, Stale, Broken] {
            assert!(course(&config, "GET", 9, &[failure]).ends_with('.'));
        }
    }

    #[test]
    fn the_search_for_an_address_is_bounded_in_number_and_in_time() {
        let config = Upstream::default();
        let attempts = course(&config, "GET", 999, &[Connect; 999]);
        assert_eq!(attempts.matches('!').count(), MAX_ADDRESSES + 2);

        let mut retries = Retries::default();
        let goes_on = [0, 1, 2].map(|endpoint| {
            retries.note_connecting(config.connect_timeout.0);
            retries.note(Connect, endpoint);
            let next = retries.next(&config, Repeatability::Safe, Connect, true);
            next.is_some()
        });
        assert_eq!(goes_on, [true, true, false]);
    }
}
