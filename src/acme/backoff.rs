//! How long to leave a CA alone after a failure.

/// A wait in seconds, which doubles with each failure.
pub struct Backoff {
    pub first: f64,
    pub longest: f64,
}

impl Backoff {
    /// Between half of the full wait and all of it, so that gateways do not come back together.
    pub fn wait(&self, failures: u32) -> f64 {
        let full = self.first * (f64::from(failures) - 1.0).exp2();
        full.min(self.longest) * (1.0 + fastrand::f64()) / 2.0
    }
}
