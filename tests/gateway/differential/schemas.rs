//! `refuse_unknown`, judged by a plain model.
