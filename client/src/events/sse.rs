//! The framing of server-sent events.

use tiergrid_api::limits::BODY_BYTES_MAX;

/// The fields of one block. A heartbeat has only an id.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Block {
    pub event: Option<String>,
    pub id: Option<String>,
    pub data: Vec<u8>,
}

#[derive(Debug, Default)]
pub(super) struct Parser {
    bytes: Vec<u8>,
    /// Where the next line starts, and how far it has been searched for its end.
    start: usize,
    searched: usize,
    block: Block,
}

impl Parser {
    /// Adds bytes. Returns `false` if a block has grown beyond any document's size.
    pub fn feed(&mut self, bytes: &[u8]) -> bool {
        self.bytes.drain(..self.start);
        self.searched -= std::mem::take(&mut self.start);
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() + self.block.data.len() <= BODY_BYTES_MAX
    }

    /// The next block, once all of it has come.
    pub fn next(&mut self) -> Option<Block> {
        loop {
            let Some(length) = self.bytes[self.searched..].iter().position(|byte| *byte == b'\n') else {
                self.searched = self.bytes.len();
                return None;
            };
            let line = &self.bytes[self.start..self.searched + length];
            self.searched += length + 1;
            self.start = self.searched;
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            if line.is_empty() {
                return Some(std::mem::take(&mut self.block));
            }
            let (name, value) =
                line.split_at(line.iter().position(|byte| *byte == b':').unwrap_or(line.len()));
            let value = value.strip_prefix(b": ").or(value.strip_prefix(b":")).unwrap_or(value);
            let text = || Some(String::from_utf8_lossy(value).into_owned());
            match name {
                b"event" => self.block.event = text(),
                b"id" => self.block.id = text(),
                b"data" => {
                    self.block.data.extend((!self.block.data.is_empty()).then_some(b'\n'));
                    self.block.data.extend_from_slice(value);
                }
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_are_the_same_wherever_the_stream_is_cut() {
        let stream =
            b"id: 1\n\n: comment\r\nevent:write\r\nid: 2\r\ndata: {\r\ndata: }\r\n\r\nid: unfinished\n";
        let expected = [
            Block { id: Some("1".into()), ..Block::default() },
            Block { event: Some("write".into()), id: Some("2".into()), data: b"{\n}".into() },
        ];
        for size in 1..stream.len() {
            let mut parser = Parser::default();
            let mut blocks = Vec::new();
            for piece in stream.chunks(size) {
                assert!(parser.feed(piece));
                blocks.extend(std::iter::from_fn(|| parser.next()));
            }
            assert_eq!(blocks, expected);
        }
    }
}
