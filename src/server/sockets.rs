//! The sockets that a config listens on, bound afresh or taken over from a predecessor.

use std::io;
use std::net::{SocketAddr, TcpListener};

use super::handover::Predecessor;
use super::listen;
use crate::config::{ConfigError, KeyPath};
use crate::policy::Gateway;

/// Each listener's socket in the config's order, and last the admin listener's.
pub struct Sockets(Vec<(SocketAddr, TcpListener)>);

impl Sockets {
    pub fn open(
        gateway: &Gateway,
        mut predecessor: Option<&mut Predecessor>,
    ) -> Result<Self, ConfigError> {
        let listeners = &gateway.config.listener;
        let mut wanted = Vec::new();
        for (index, listener) in listeners.iter().enumerate() {
            let at = KeyPath::top("listener").key(index).key("address");
            wanted.push((listener.address, at));
        }
        wanted.push((
            gateway.config.server.admin,
            KeyPath::top("server").key("admin"),
        ));

        let mut sockets = Vec::new();
        for (address, at) in wanted {
            let only_v6 = listeners
                .iter()
                .any(|other| other.address.is_ipv4() && other.address.port() == address.port());
            let socket = match predecessor.as_mut().and_then(|old| old.take(address)) {
                Some(inherited) => inherited,
                None => listen::bind(address, only_v6).map_err(|error| {
                    let message = format!("cannot listen on {address}: {error}");
                    gateway.document().error(&at, message)
                })?,
            };
            sockets.push((address, socket));
        }
        Ok(Self(sockets))
    }

    /// Each socket with its address as the config has it, which is how a successor finds it.
    pub fn as_configured(&self) -> &[(SocketAddr, TcpListener)] {
        &self.0
    }

    /// The addresses with the ports that the system chose.
    pub fn bound(&self) -> io::Result<Vec<SocketAddr>> {
        self.0
            .iter()
            .map(|(_, socket)| socket.local_addr())
            .collect()
    }

    /// Handles to accept on. The originals stay, to be handed over.
    pub fn copies(&self) -> io::Result<Vec<TcpListener>> {
        self.0
            .iter()
            .map(|(_, socket)| socket.try_clone())
            .collect()
    }
}
