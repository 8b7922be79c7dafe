//! Store URLs and error replies, judged by `redis-cli`.
