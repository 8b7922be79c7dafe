//! Certificate chains, judged by `openssl verify`.
