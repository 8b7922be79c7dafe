//! Key tables and database URLs, judged by `psql`.
