//! Both ends of a connection byte by byte, for tests of framing, timing and faults.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use super::{Gateway, OPEN, Reply, Site, connect, read_reply};

pub const GET: &str = "GET / HTTP/1.1\r\nHost: localhost\r\n\r\n";
pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
pub const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
pub const UPGRADE: &str = "GET /ws HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
    Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n";
pub const SWITCHED: &str =
    "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";

pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    /// Connects to the first listener, and sends `bytes`.
    pub fn open(gateway: &Gateway, bytes: impl AsRef<[u8]>) -> Self {
        let mut wire = Self(connect(&gateway.addresses[0]));
        wire.send(bytes);
        wire
    }

    fn accepted(socket: TcpStream) -> Self {
        socket
            .set_read_timeout(Some(Duration::from_secs(30)))
            .unwrap();
        socket.set_nodelay(true).unwrap();
        Self(BufReader::new(socket))
    }

    /// The peer may have closed already; the next read shows that.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let _ = self.0.get_mut().write_all(bytes.as_ref());
        self
    }

    /// Sends bytes until the peer takes no more. One that takes far more than sockets hold is
    /// discarding them, and is left at that.
    pub fn fill(&mut self) {
        self.0
            .get_ref()
            .set_write_timeout(Some(Duration::from_millis(300)))
            .unwrap();
        let mut bytes = std::io::repeat(b'x').take(64 << 20);
        let _ = std::io::copy(&mut bytes, self.0.get_mut());
    }

    pub fn reply(&mut self) -> Reply {
        read_reply(&mut self.0, false)
    }

    /// Everything up to and including `end`, or nothing if the connection ends first.
    pub fn until(&mut self, end: &str) -> Option<String> {
        let mut bytes = Vec::new();
        while !bytes.ends_with(end.as_bytes()) {
            self.0
                .read_until(*end.as_bytes().last()?, &mut bytes)
                .ok()
                .filter(|count| *count > 0)?;
        }
        Some(String::from_utf8_lossy(&bytes).into())
    }

    /// A message's head, in lower case.
    #[track_caller]
    pub fn head(&mut self) -> String {
        self.until("\r\n\r\n").expect("a head").to_lowercase()
    }

    /// Everything until the peer closes, which it must.
    #[track_caller]
    pub fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut bytes) {
            assert_eq!(
                error.kind(),
                std::io::ErrorKind::ConnectionReset,
                "the connection stayed open"
            );
        }
        String::from_utf8_lossy(&bytes).into()
    }
}

/// A backend whose side of each connection the test plays itself.
pub struct Puppet(TcpListener);

impl Puppet {
    /// A puppet, and a gateway with an open route to it.
    pub fn behind(config: &str) -> (Gateway, Self) {
        let puppet = Self::new();
        (
            Site::new().start(&puppet.url(), &format!("{config}{OPEN}")),
            puppet,
        )
    }

    pub fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        socket2::SockRef::from(&listener)
            .set_read_timeout(Some(Duration::from_secs(30)))
            .unwrap();
        Self(listener)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.0.local_addr().unwrap())
    }

    #[track_caller]
    pub fn accept(&self) -> Wire {
        Wire::accepted(self.0.accept().expect("a connection from the gateway").0)
    }

    /// Sends `request` through the gateway on new connections: the client, the backend, and the head that arrived.
    #[track_caller]
    pub fn relay(&self, gateway: &Gateway, request: &str) -> (Wire, Wire, String) {
        let client = Wire::open(gateway, request);
        let mut backend = self.accept();
        let head = backend.head();
        (client, backend, head)
    }

    /// Plays `script` on every connection, and returns the URL.
    pub fn play(self, script: impl Fn(Wire) + Send + Sync + 'static) -> String {
        let (url, script) = (self.url(), Arc::new(script));
        std::thread::spawn(move || {
            while let Ok((socket, _)) = self.0.accept() {
                let script = script.clone();
                std::thread::spawn(move || script(Wire::accepted(socket)));
            }
        });
        url
    }
}

/// A port that refuses connections for as long as the socket is held, and its URL.
pub fn refusing() -> (socket2::Socket, String) {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket
        .bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into())
        .unwrap();
    let url = format!(
        "http://{}",
        socket.local_addr().unwrap().as_socket().unwrap()
    );
    (socket, url)
}

/// What `openssl s_client` prints for one request to the first listener, whether or not it succeeds.
pub fn handshake(gateway: &Gateway, arguments: &[&str]) -> String {
    super::s_client(&gateway.site, &gateway.addresses[0], arguments)
}
