//! Tokens and key sets, judged by `jose` and PyJWT.
