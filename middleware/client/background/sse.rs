//! Splits a stream of bytes into server-sent events, in time proportional to its length however it is cut.

/// An event's name, id and data.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct RawEvent {
    pub name: String,
    pub id: String,
    pub data: Vec<u8>,
}

#[derive(Default)]
pub struct Splitter {
    line: Vec<u8>,
    event: RawEvent,
}

impl Splitter {
    /// The events that these bytes complete.
    pub fn feed(&mut self, bytes: &[u8]) -> Vec<RawEvent> {
        let mut events = Vec::new();
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.line.extend_from_slice(piece);
            if !piece.ends_with(b"\n") {
                break;
            }
            let line = std::mem::take(&mut self.line);
            let line = line.trim_ascii_end();
            let (field, value) =
                line.split_at(line.iter().position(|byte| *byte == b':').unwrap_or(line.len()));
            let value = value.get(1..).unwrap_or_default().trim_ascii_start();
            match field {
                b"event" => self.event.name = String::from_utf8_lossy(value).into(),
                b"id" => self.event.id = String::from_utf8_lossy(value).into(),
                b"data" => self.event.data.extend_from_slice(value),
                _ if line.is_empty() => events
                    .extend(Some(std::mem::take(&mut self.event)).filter(|event| !event.name.is_empty())),
                _ => {}
            }
        }
        events
    }

    pub fn waiting_bytes(&self) -> usize {
        self.line.len() + self.event.data.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_are_the_same_wherever_the_stream_is_cut() {
        let stream = b": comment\n\nevent: hello\r\nid: a:1\r\ndata: {\"a\":\r\ndata:1}\r\n\r\nevent:reset\ndata: x\n\nevent: cut";
        let event = |name: &str, id: &str, data: &str| RawEvent {
            name: name.into(),
            id: id.into(),
            data: data.into(),
        };
        for size in 1..=stream.len() {
            let mut splitter = Splitter::default();
            let events: Vec<RawEvent> = stream.chunks(size).flat_map(|chunk| splitter.feed(chunk)).collect();
            assert_eq!(events, [event("hello", "a:1", "{\"a\":1}"), event("reset", "", "x")]);
        }
    }
}
