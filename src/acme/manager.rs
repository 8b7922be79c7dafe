//! The task that keeps one certificate fresh.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::advice::Advice;
use super::challenges::{Challenges, Published};
use super::error::AcmeError;
use super::folder;
use super::health::Health;
use super::holdings::{Checked, Holdings};
use super::order::Attempt;
use super::settings::Settings;
use super::transport::Transport;
use crate::base::BackgroundTask;
use crate::base::clock::{Now, format_time};
use crate::config::acme::ChallengeKind;
use crate::observe::{self, METRICS};
use crate::tls::Managed;

/// Between two looks at the process's phase, or at a lock that is held.
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// In seconds. Timers follow neither a step of the wall clock nor a suspended machine.
const LONGEST_SLEEP: f64 = 60.0;

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(600);

/// What all the managers of a process have in common, through every reload.
#[derive(Default)]
pub struct Shared {
    pub challenges: Arc<Challenges>,
    phase: Mutex<Phase>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    #[default]
    Starting,
    Serving,
    Draining,
}

impl Shared {
    /// A process never goes back, even if it reloads while it drains.
    pub fn advance(&self, to: Phase) {
        let mut phase = self.phase.lock();
        *phase = to.max(*phase);
    }

    fn phase(&self) -> Phase {
        *self.phase.lock()
    }
}

pub struct Manager {
    pub settings: Arc<Settings>,
    pub holdings: Holdings,
    pub shared: Arc<Shared>,
    has_read_folder: AtomicBool,
}

impl BackgroundTask for Manager {
    fn run(self: Arc<Self>) -> LocalBoxFuture<'static, ()> {
        Box::pin(async move {
            for result in AcmeError::RESULTS {
                self.count(result, 0);
            }
            self.holdings.take_seat();
            if let Some(cause) = self.holdings.damage() {
                folder::report_damage(&self.holdings.folder.certificate, &cause);
            }
            self.has_read_folder.store(true, Relaxed);

            // The work can be dropped at any point, since its record says how far it had got.
            tokio::select! {
                () = self.work() => {}
                () = self.until_retired() => {}
            }
        })
    }

    /// Serving never waits for the CA.
    fn is_settled(&self) -> bool {
        self.has_read_folder.load(Relaxed)
    }
}

impl Manager {
    pub fn new(holdings: Holdings, settings: Arc<Settings>, shared: Arc<Shared>) -> Self {
        Self {
            settings,
            holdings,
            shared,
            has_read_folder: AtomicBool::new(false),
        }
    }

    pub fn for_listener(&self) -> Managed {
        Managed {
            slot: self.holdings.seat.slot.clone(),
            challenges: self.shared.challenges.clone(),
        }
    }

    pub fn health(&self) -> Health {
        Health::read(&self.settings, &self.holdings, Now::read().seconds())
    }

    async fn until_retired(self: &Arc<Self>) {
        while Arc::strong_count(self) > 1
            && self.holdings.has_seat()
            && self.shared.phase() != Phase::Draining
        {
            sleep(LOOK_EVERY).await;
        }
    }

    async fn work(&self) {
        loop {
            let next = self.round().await;
            while let left @ 0.001.. = next - Now::read().seconds() {
                sleep(Duration::from_secs_f64(left.min(LONGEST_SLEEP))).await;
            }
            tokio::task::yield_now().await;
        }
    }

    /// Does what is due, and says when to come back.
    async fn round(&self) -> f64 {
        let (lock, _inherited) = self.take_turn().await;
        if lock.is_ok() {
            self.holdings.synchronise();
        }

        let now = Now::read().seconds();
        let (next_attempt, next_question) = self.schedule();
        if next_attempt <= now {
            self.attempt(&lock).await;
        } else if next_question <= now {
            self.ask_for_advice().await;
        }

        let (next_attempt, next_question) = self.schedule();
        next_attempt.min(next_question)
    }

    /// When to order, and when to ask for advice.
    fn schedule(&self) -> (f64, f64) {
        let record = self.holdings.record();
        let Some(certificate) = self.holdings.certificate() else {
            return (record.next_attempt(None), f64::INFINITY);
        };
        let next_question = record.next_question(&certificate, Now::read().seconds());
        (record.next_attempt(Some(&certificate)), next_question)
    }

    /// Waits until this process serves and has the folder's lock. Meanwhile it answers for the
    /// order that is open, since in an upgrade the CA's connection may come to either process.
    async fn take_turn(&self) -> (io::Result<File>, Option<Arc<Published>>) {
        let mut _earlier = None;
        loop {
            let lock = match self.shared.phase() {
                Phase::Serving => self.holdings.folder.try_lock().transpose(),
                _ => None,
            };

            let _ = self.holdings.read_record();
            let challenges = &self.shared.challenges;
            let open = self.holdings.record().order;
            let published = open.map(|open| challenges.publish(open.challenge, &open.proofs));
            if let Some(lock) = lock {
                return (lock, published);
            }

            _earlier = published;
            sleep(LOOK_EVERY).await;
        }
    }

    async fn attempt(&self, lock: &io::Result<File>) {
        let transport = Transport::new(self.settings.http.clone());
        let now = Now::read().seconds();
        let begun = self.holdings.update(|record| record.begin(now));

        // A certificate that could not be kept would be ordered again at each start.
        let outcome = match (lock, begun) {
            (Err(error), _) => Err(io::Error::other(error.to_string()).into()),
            (_, Err(error)) => Err(error.into()),
            (Ok(_), Ok(())) => self.obtain(&transport).await,
        };
        match outcome {
            Ok((certificate, challenge)) => {
                self.note_success(certificate, challenge);
                self.ask_for_advice().await;
            }
            Err(error) => self.note_failure(&error, transport.retry_after()),
        }
    }

    async fn obtain(&self, transport: &Transport) -> Result<(Checked, ChallengeKind), AcmeError> {
        observe::info("ordering certificate")
            .text("domains", &self.settings.label())
            .text("directory", self.settings.directory.as_str())
            .send();

        let attempt = Attempt {
            settings: &self.settings,
            holdings: &self.holdings,
            challenges: &self.shared.challenges,
            transport,
        };
        let too_slow = |_| AcmeError::Unavailable("it did not finish the order in time".into());
        let obtained = timeout(ATTEMPT_TIMEOUT, attempt.run()).await;
        let obtained = obtained.map_err(too_slow)??;

        let certificate = Checked::new(obtained.pem.into(), &self.settings.domains)
            .map_err(AcmeError::BadAnswer)?;
        if certificate.issued.not_after <= Now::read().seconds() {
            let cause = "the certificate has expired already, by this machine's clock";
            return Err(AcmeError::BadAnswer(cause.into()));
        }
        Ok((certificate, obtained.challenge))
    }

    fn note_success(&self, certificate: Checked, challenge: ChallengeKind) {
        let issued = certificate.issued.clone();
        let now = Now::read().seconds();

        // It serves even so, and each later round tries to write it.
        if let Err(error) = self.holdings.save(&certificate) {
            observe::error("certificate not saved")
                .text("domains", &self.settings.label())
                .text("detail", &error.to_string())
                .send();
        }
        let _ = self
            .holdings
            .update(|record| record.succeed(&issued, challenge, now));
        self.holdings.serve(certificate);

        self.count("issued", 1);
        observe::info("certificate issued")
            .text("domains", &self.settings.label())
            .text("challenge", &challenge.to_string())
            .text("expires", &format_time(issued.not_after))
            .send();
    }

    fn note_failure(&self, error: &AcmeError, retry_after: Option<Duration>) {
        let expires = self.holdings.certificate().map(|held| held.not_after);
        let now = Now::read().seconds();
        let _ = self
            .holdings
            .update(|record| record.fail(error, retry_after, expires, now));

        self.count(error.result(), 1);
        observe::error("certificate order failed")
            .text("domains", &self.settings.label())
            .text("result", error.result())
            .text("detail", &error.to_line())
            .text("retry_at", &format_time(self.schedule().0))
            .send();
    }

    async fn ask_for_advice(&self) {
        let Some(certificate) = self.holdings.certificate() else {
            return;
        };
        let record = self.holdings.record();
        let earlier = record.advice_on(&certificate).cloned();
        let mut advice =
            earlier.unwrap_or_else(|| Advice::none_yet(&certificate, Now::read().seconds()));

        let transport = Transport::new(self.settings.http.clone());
        let directory = &self.settings.directory;
        advice.refresh(&transport, directory, &certificate).await;
        let _ = self.holdings.update(|record| record.advice = Some(advice));
    }

    fn count(&self, result: &str, attempts: u64) {
        let domains = self.settings.label();
        let series = METRICS.acme_attempts.with_label_values(&[&domains, result]);
        series.inc_by(attempts);
    }
}
