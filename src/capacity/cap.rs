//! The sizes that follow from one cap: of its reserve, and of what counts as holding little.

/// Each part of the reserve is the cap divided by this.
const PARTS_IN_A_CAP: usize = 16;
/// It takes this many to fill a part of the reserve, unless that is tiny.
const CALLERS_IN_A_PART: usize = 16;
const UPSTREAMS_IN_A_PART: usize = 2;

/// In units, so that a tiny cap still has a reserve worth the name.
const SMALLEST_PART: usize = 8;
const SMALLEST_FOR_A_CALLER: usize = 4;
const UNIT_OF_BYTES: usize = 8 << 10;

/// One of the caps of `[server]`.
#[derive(Clone, Copy)]
pub struct Cap {
    most: usize,
    unit: usize,
}

/// How much of a cap is in use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Load {
    /// At most half. Nobody asks who holds it.
    Light,
    Crowded,
    /// More than all of it.
    Over,
}

impl Cap {
    pub fn of_count(most: usize) -> Self {
        Self { most, unit: 1 }
    }

    pub fn of_bytes(most: usize) -> Self {
        let unit = UNIT_OF_BYTES;
        Self { most, unit }
    }

    pub(super) fn load_at(self, used: usize) -> Load {
        if used <= self.most / 2 {
            Load::Light
        } else if used <= self.most {
            Load::Crowded
        } else {
            Load::Over
        }
    }

    /// The size of each part of the reserve.
    pub(super) fn part(self) -> usize {
        (self.most / PARTS_IN_A_CAP).max(SMALLEST_PART * self.unit)
    }

    /// The most of a part that one caller can take.
    pub(super) fn part_for_a_caller(self) -> usize {
        (self.part() / CALLERS_IN_A_PART).max(SMALLEST_FOR_A_CALLER * self.unit)
    }

    pub(super) fn is_little_for_a_caller(self, held: usize) -> bool {
        held <= self.part_for_a_caller().min(self.booked_half())
    }

    pub(super) fn is_little_for_an_upstream(self, held: usize) -> bool {
        held <= (self.part() / UPSTREAMS_IN_A_PART).min(self.booked_half())
    }

    /// What is booked to one who fills the cap alone. More than that is never little.
    fn booked_half(self) -> usize {
        self.most.div_ceil(2)
    }
}
