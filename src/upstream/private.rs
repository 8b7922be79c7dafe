//! Backend connections that belong to one client connection, and never enter a pool.
//!
//! NTLM and Negotiate sign in a connection, not a request. An intermediary must therefore not share
//! such a connection between clients (RFC 4559 §6).

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::endpoint::Endpoint;
use super::pool::{Idle, PooledConnection};

/// For each client connection. Past it, the one that was used longest ago is closed.
const MAX_BINDINGS: usize = 16;

/// The private backend connections of one client connection. They close when this is dropped.
#[derive(Default)]
pub struct PrivateConnections {
    /// The most recently used last.
    bindings: RefCell<Vec<(Owner, Rc<Binding>)>>,
}

/// Whose a private connection is. A proxy in front may send many users down one client connection,
/// so that connection alone does not tell them apart.
#[derive(PartialEq)]
pub struct Owner {
    pub upstream: String,
    /// Behind any trusted proxies.
    pub address: IpAddr,
    pub principals: Vec<Principal>,
}

/// One identity that a request proved to the gateway itself.
#[derive(PartialEq)]
pub struct Principal {
    pub authenticator: Arc<str>,
    pub name: String,
    pub tenant: Option<String>,
}

/// An owner's server, and the connection to it.
pub struct Binding {
    /// One permit, since an HTTP/2 client may send several requests at once.
    turn: Arc<Semaphore>,
    endpoint: Cell<Option<u64>>,
    /// Empty while an HTTP/1 request has the connection, so that one which fails or is cancelled
    /// closes it.
    idle: Cell<Option<Idle>>,
}

/// One request's use of a [`Binding`]. The owner's other requests wait until it is dropped.
pub struct Lease {
    binding: Rc<Binding>,
    turn: Cell<Option<OwnedSemaphorePermit>>,
}

impl PrivateConnections {
    pub fn is_empty(&self) -> bool {
        self.bindings.borrow().is_empty()
    }

    pub fn find(&self, owner: &Owner) -> Option<Rc<Binding>> {
        let mut bindings = self.bindings.borrow_mut();
        let index = bindings.iter().position(|(known, _)| known == owner)?;

        let binding = bindings[index].1.clone();
        bindings[index..].rotate_left(1);
        Some(binding)
    }

    /// Makes a binding for an owner who has none.
    pub fn add(&self, owner: Owner) -> Lease {
        let mut bindings = self.bindings.borrow_mut();
        if bindings.len() == MAX_BINDINGS {
            bindings.remove(0);
        }

        let lease = Lease::first(None);
        bindings.push((owner, lease.binding.clone()));
        lease
    }
}

impl Binding {
    /// Waits for the owner's earlier requests.
    pub async fn lease(self: Rc<Self>) -> Lease {
        // The semaphore is never closed.
        let turn = self.turn.clone().acquire_owned().await.ok();
        Lease {
            binding: self,
            turn: Cell::new(turn),
        }
    }

    /// For a request that can wait no longer: the same server, on a connection that closes after it.
    pub fn single_use(&self) -> Lease {
        Lease::first(self.endpoint.get())
    }
}

impl Lease {
    /// The first lease of a new binding.
    fn first(endpoint: Option<u64>) -> Self {
        let turn = Arc::new(Semaphore::new(1));
        let permit = turn.clone().try_acquire_owned().ok();
        let binding = Binding {
            turn,
            endpoint: Cell::new(endpoint),
            idle: Cell::new(None),
        };
        Self {
            binding: Rc::new(binding),
            turn: Cell::new(permit),
        }
    }

    /// The id of the endpoint that the owner is bound to.
    pub fn endpoint(&self) -> Option<u64> {
        self.binding.endpoint.get()
    }

    /// Binds the owner to `endpoint`. A connection to any other is closed.
    pub fn bind(&self, endpoint: &Endpoint) {
        if self.binding.endpoint.replace(Some(endpoint.id)) != Some(endpoint.id) {
            self.binding.idle.set(None);
        }
    }

    /// The owner's connection, if it can take another request.
    pub fn take(&self, now: Duration) -> Option<PooledConnection> {
        let idle = self.binding.idle.take()?;
        idle.is_usable(now).then_some(idle.connection)
    }

    /// Keeps the connection until the monotonic clock reads `until`, and lets the owner's next
    /// request have its turn.
    pub fn keep(&self, connection: PooledConnection, until: Duration) {
        self.binding.idle.set(Some(Idle::new(connection, until)));
        self.turn.set(None);
    }
}
