//! As much of WebSocket framing (RFC 6455 §5.2) as it takes to put a close frame between two
//! others. No payload is read, and no frame is judged.

const FINAL: u8 = 0x80;
const OPCODE: u8 = 0x0f;
const CLOSE: u8 = 0x8;
const MASKED: u8 = 0x80;

/// Two bytes, a length of eight and a mask of four.
const LONGEST_HEADER: usize = 14;

/// Follows one direction of a WebSocket, to know where its frames end.
#[derive(Default)]
pub struct FrameCursor {
    header: [u8; LONGEST_HEADER],
    /// How much of an unfinished header has come.
    header_read: usize,
    payload_left: u64,
    has_closed: bool,
}

/// The end of a WebSocket that a frame is sent to.
#[derive(Clone, Copy, PartialEq)]
pub enum Recipient {
    Client,
    Server,
}

impl FrameCursor {
    pub fn is_between_frames(&self) -> bool {
        self.header_read == 0 && self.payload_left == 0
    }

    /// Whether a close frame has gone by. Nothing may follow one (RFC 6455 §5.5.1).
    pub fn has_closed(&self) -> bool {
        self.has_closed
    }

    /// Moves over all of `bytes`.
    pub fn pass(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            bytes = &bytes[self.step(bytes)..];
        }
    }

    /// Moves no further than the end of the frame that is under way, and says how far that was.
    pub fn finish_frame(&mut self, bytes: &[u8]) -> usize {
        let mut passed = 0;
        while passed < bytes.len() && !self.is_between_frames() {
            passed += self.step(&bytes[passed..]);
        }
        passed
    }

    /// Takes some payload, or one byte of a header. `bytes` is not empty.
    fn step(&mut self, bytes: &[u8]) -> usize {
        if self.payload_left > 0 {
            let taken = self.payload_left.min(bytes.len() as u64);
            self.payload_left -= taken;
            return taken as usize;
        }

        self.header[self.header_read] = bytes[0];
        self.header_read += 1;
        if let Some(length) = payload_length(&self.header[..self.header_read]) {
            self.has_closed |= self.header[0] & OPCODE == CLOSE;
            self.header_read = 0;
            self.payload_left = length;
        }
        1
    }
}

/// `None` until the header is whole.
fn payload_length(header: &[u8]) -> Option<u64> {
    let [_, second, rest @ ..] = header else {
        return None;
    };
    let (length, rest) = match second & !MASKED {
        126 => {
            let (length, rest) = rest.split_first_chunk()?;
            (u16::from_be_bytes(*length).into(), rest)
        }
        127 => {
            let (length, rest) = rest.split_first_chunk()?;
            (u64::from_be_bytes(*length), rest)
        }
        length => (length.into(), rest),
    };

    let mask_length = if second & MASKED == 0 { 0 } else { 4 };
    (rest.len() == mask_length).then_some(length)
}

/// A close frame (RFC 6455 §5.5.1). `reason` has at most 123 bytes.
pub fn close_frame(recipient: Recipient, code: u16, reason: &str) -> Vec<u8> {
    let payload = [&code.to_be_bytes(), reason.as_bytes()].concat();
    let mut frame = vec![FINAL | CLOSE, payload.len() as u8];

    // A server takes only masked frames (§5.3). No client chooses this payload, so any key will do.
    let mut mask = [0; 4];
    if recipient == Recipient::Server {
        mask = fastrand::u32(..).to_be_bytes();
        frame[1] |= MASKED;
        frame.extend(mask);
    }

    let masked = payload.iter().zip(mask.iter().cycle());
    frame.extend(masked.map(|(byte, key)| byte ^ key));
    frame
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_finished_from_wherever_it_was_cut() {
        for (header, length) in [
            (&b"\x89\x00"[..], 0),
            (b"\x81\x05", 5),
            (b"\x01\x80mask", 0),
            (b"\x82\x7e\x01\x00", 256),
            (b"\x82\xfe\x01\x00mask", 256),
            (b"\x82\xff\0\0\0\0\0\x01\0\0mask", 65536),
        ] {
            // The payload looks like close frames.
            let frame = [header, &vec![0x88; length]].concat();
            let two = frame.repeat(2);

            for cut in 1..=frame.len().min(300) {
                let mut cursor = FrameCursor::default();
                cursor.pass(&two[..cut]);
                assert_eq!(cursor.is_between_frames(), cut == frame.len());
                assert_eq!(cut + cursor.finish_frame(&two[cut..]), frame.len());
                assert!(cursor.is_between_frames() && !cursor.has_closed());
            }
        }
    }

    #[test]
    fn a_close_frame_is_noticed() {
        for recipient in [Recipient::Client, Recipient::Server] {
            let mut cursor = FrameCursor::default();
            cursor.pass(&close_frame(recipient, 1001, "bye"));
            assert!(cursor.is_between_frames() && cursor.has_closed());
        }
    }
}
