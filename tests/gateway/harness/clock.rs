use super::{Gateway, Site};

/// The variables under which a process takes its time from `FAKETIME`, or from a file.
pub const ON_FAKE_TIME: [(&str, &str); 3] = [
    ("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1"),
    ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ("TZ", "UTC"),
];

/// libfaketime moves a gateway's wall clock, and not its steady one, as a time server would.
impl Site {
    /// `time` is such as "+2h", or "2027-01-31 23:59:00" for a clock that stands still, in UTC.
    pub fn set_clock(&self, time: &str) {
        self.write("clock.new", time);
        std::fs::rename(self.path("clock.new"), self.path("clock")).unwrap();
    }

    /// Runs a gateway on the clock of [`Self::set_clock`].
    pub fn launch_on_set_clock(&self) -> Gateway {
        let mut command = self.command(&["run"]);
        command.env("FAKETIME_TIMESTAMP_FILE", self.path("clock"));
        command.env("FAKETIME_NO_CACHE", "1");
        self.launch(command.envs(ON_FAKE_TIME))
    }
}
