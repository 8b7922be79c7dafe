//! A bounded number of connections, in which those that linger make way for a newcomer.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, timeout_at};

/// No place is taken away sooner, so a burst of prompt clients only queues. It also paces clients
/// that come back whenever they are evicted.
const GRACE: Duration = Duration::from_millis(100);

pub struct Room {
    size: usize,
    vacancies: Arc<Semaphore>,
    /// Oldest first. Newcomers take turns by this lock.
    occupants: Mutex<Vec<Occupant>>,
}

struct Occupant {
    peer: IpAddr,
    since: Instant,
    /// Dropping it evicts the occupant. It is closed once the occupant has left.
    lease: oneshot::Sender<()>,
}

pub struct Place {
    lease: oneshot::Receiver<()>,
    _permit: OwnedSemaphorePermit,
}

impl Room {
    pub fn new(size: usize) -> Self {
        Self {
            size,
            vacancies: Arc::new(Semaphore::new(size)),
            occupants: Mutex::default(),
        }
    }

    /// Returns only once a place has been given up, so the bound is exact.
    pub async fn enter(&self, peer: IpAddr) -> Place {
        let mut occupants = self.occupants.lock().await;
        occupants.retain(|occupant| !occupant.lease.is_closed());

        let mut vacancy = pin!(self.vacancies.clone().acquire_owned());
        let permit = if occupants.len() < self.size {
            vacancy.await
        } else {
            let index = next_to_go(&occupants);
            match timeout_at(occupants[index].since + GRACE, &mut vacancy).await {
                Ok(permit) => permit,
                Err(_) => {
                    occupants.remove(index);
                    vacancy.await
                }
            }
        };

        let (sender, receiver) = oneshot::channel();
        occupants.push(Occupant {
            peer,
            since: Instant::now(),
            lease: sender,
        });
        Place {
            lease: receiver,
            _permit: permit.expect("the semaphore is never closed"),
        }
    }
}

impl Place {
    /// Once this is ready, a newcomer waits for the place to be dropped.
    pub fn poll_evicted(&mut self, context: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut self.lease).poll(context).map(drop)
    }
}

/// The oldest of the address that has the most, so that one host cannot push out another.
fn next_to_go(occupants: &[Occupant]) -> usize {
    let mut counts: HashMap<IpAddr, usize> = HashMap::default();
    for occupant in occupants {
        *counts.entry(occupant.peer).or_default() += 1;
    }

    let indices = 0..occupants.len();
    let chosen = indices.min_by_key(|&index| Reverse(counts[&occupants[index].peer]));
    chosen.unwrap_or_default()
}
