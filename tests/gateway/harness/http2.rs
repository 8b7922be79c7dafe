//! HTTP/2 with no TLS, at either end.

use bytes::Bytes;
use h2::server::SendResponse;

use super::Gateway;

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    let bounded = async {
        tokio::time::timeout(std::time::Duration::from_secs(60), work)
            .await
            .unwrap()
    };
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(bounded)
}

/// A client that works frame by frame.
pub async fn http2_sender(gateway: &Gateway) -> h2::client::SendRequest<Bytes> {
    let socket = tokio::net::TcpStream::connect(&gateway.addresses[0])
        .await
        .unwrap();
    let (sender, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    sender.ready().await.unwrap()
}

/// What becomes of a backend's connection after a request.
#[derive(PartialEq)]
pub enum Then {
    Stay,
    GoAway,
}

/// Starts a backend, and returns the config of it as `[upstream.api]`. `answer` is given the number
/// of the connection and the path. A stream that it leaves open stays open.
pub fn http2_backend(answer: fn(usize, &str, &mut SendResponse<Bytes>) -> Then) -> String {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let config = format!(
        r#"
        [upstream.api]
        servers = "http://{}"
        http2 = true
        "#,
        listener.local_addr().unwrap()
    );
    let serve = move |number, socket: tokio::net::TcpStream| async move {
        let (mut connection, mut held) = (h2::server::handshake(socket).await.unwrap(), Vec::new());
        while let Some(Ok((request, mut response))) = connection.accept().await {
            if answer(number, request.uri().path(), &mut response) == Then::GoAway {
                connection.graceful_shutdown();
            }
            held.push((request, response));
        }
    };
    std::thread::spawn(move || {
        block_on(async {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            let accept = async {
                for number in 0..100 {
                    tokio::spawn(serve(number, listener.accept().await.unwrap().0));
                }
            };
            let _ = tokio::time::timeout(std::time::Duration::from_secs(50), accept).await;
        })
    });
    config
}

/// The bytes of one frame (RFC 9113 §4.1).
pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}
