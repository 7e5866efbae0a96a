//! Undoes a log's compression, which is told by its first bytes and not by its name.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use anyhow::{Result, bail};
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

const MAGIC_BYTES: u64 = 8;

/// Each decoder reads on through archives that were joined end to end.
pub fn text_of(mut input: impl Read + 'static) -> Result<Box<dyn BufRead>> {
    let mut magic = Vec::new();
    input.by_ref().take(MAGIC_BYTES).read_to_end(&mut magic)?;
    let input = BufReader::new(Cursor::new(magic.clone()).chain(input));
    let (tool, decoder): (_, Box<dyn Read>) = match magic[..] {
        [0x1f, 0x8b, ..] => (
            "gzip",
            Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        ),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            ("xz", Box::new(lzma_rust2::XzReader::new(input, true)))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => (
            "bzip2",
            Box::new(bzip2::bufread::MultiBzDecoder::new(input)),
        ),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let frame = FrameDecoder::new();
            ("zstd", Box::new(ZstdFrames { input, frame }))
        }
        // These hold some of their text as it is, so reading on would find a part of the records.
        [0x04, 0x22, 0x4d, 0x18, ..] | [0x89, b'L', b'Z', b'O', ..] | [b'P', b'K', 3, 4, ..] => {
            bail!("it is not compressed by gzip, xz, bzip2 or zstd; unpack it into `cgc report -`")
        }
        _ if magic == b"LPKSHHRH" => {
            bail!("it is a binary journal; use `journalctl --file FILE | cgc report -`")
        }
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => bail!("it is UTF-16; convert it to UTF-8"),
        _ => return Ok(Box::new(input)),
    };
    Ok(Box::new(BufReader::new(Explained { tool, decoder })))
}

/// A decoder whose errors say what to do.
struct Explained {
    tool: &'static str,
    decoder: Box<dyn Read>,
}

impl Read for Explained {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let tool = self.tool;
        self.decoder.read(buffer).map_err(|error| {
            io::Error::other(format!(
                "its {tool} data is damaged or cut short ({error}); \
                 `{tool} -dc FILE | cgc report -` reads what is left"
            ))
        })
    }
}

/// The crate's own reader stops after one frame, and leaves the checksum to its caller.
struct ZstdFrames<R> {
    input: R,
    frame: FrameDecoder,
}

impl<R: BufRead> ZstdFrames<R> {
    /// False at the end of the input.
    fn start_next_frame(&mut self) -> io::Result<bool> {
        let stored = self.frame.get_checksum_from_data();
        if stored.is_some() && stored != self.frame.get_calculated_checksum() {
            return Err(io::Error::other("wrong checksum"));
        }
        if self.input.fill_buf()?.is_empty() {
            return Ok(false);
        }
        match self.frame.reset(&mut self.input) {
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => _ = io::copy(&mut (&mut self.input).take(length.into()), &mut io::sink())?,
            outcome => outcome.map_err(io::Error::other)?,
        }
        Ok(true)
    }
}

impl<R: BufRead> Read for ZstdFrames<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                self.frame
                    .decode_blocks(&mut self.input, BlockDecodingStrategy::UptoBlocks(1))
                    .map_err(io::Error::other)?;
            } else if !self.start_next_frame()? {
                return Ok(0);
            }
        }
        self.frame.read(buffer)
    }
}
