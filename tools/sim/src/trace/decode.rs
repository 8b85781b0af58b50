//! From a file's bytes to plain binary or UTF-8, going by content and not by name.

use std::io::{BufRead, BufReader, Cursor, Read};

use anyhow::{Context, Result, bail};
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Format;

type Input<'a> = Box<dyn Read + 'a>;

pub enum Content<'a> {
    Binary(Box<dyn BufRead + 'a>),
    Text(Box<dyn BufRead + 'a>),
}

/// Bounds what an xz header can make the decoder allocate.
const MAX_XZ_MEMORY: u64 = 256 << 20;

fn peek<'a>(mut input: impl Read + 'a) -> std::io::Result<(Vec<u8>, Input<'a>)> {
    let mut head = Vec::new();
    input.by_ref().take(512).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

pub fn open<'a>(input: impl Read + 'a, format: Option<Format>) -> Result<Content<'a>> {
    let (head, input) = peek(input)?;
    let input: Input<'a> = match head[..] {
        [0x1f, 0x8b, 8, ..] => Box::new(flate2::read::MultiGzDecoder::new(input)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            let stream = liblzma::stream::Stream::new_stream_decoder(
                MAX_XZ_MEMORY,
                liblzma::stream::CONCATENATED,
            )?;
            Box::new(liblzma::read::XzDecoder::new_stream(input, stream))
        }
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::new(input)?)
        }
        [b'P', b'K', 3, 4, ..] => {
            bail!("it is a zip archive or a spreadsheet; unpack it, or save it as CSV")
        }
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] => {
            bail!("it is bzip2; use gz, xz or zst")
        }
        _ => input,
    };
    let (head, input) = peek(input).context("its compression is damaged")?;
    let ascii_at = |side: usize| {
        let pairs = head.as_chunks::<2>().0;
        let ascii = pairs.iter().filter(|pair| pair[1 - side] == 0 && pair[side] >= b'\t').count();
        ascii * 10 > pairs.len() * 8
    };
    let encoding = match head[..] {
        _ if format == Some(Format::Oracle) => {
            return Ok(Content::Binary(Box::new(BufReader::new(input))));
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32; save it as UTF-8"),
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => None,
        _ if ascii_at(0) => Some(UTF_16LE),
        _ if ascii_at(1) => Some(UTF_16BE),
        _ if format.is_none() && head.contains(&0) => {
            return Ok(Content::Binary(Box::new(BufReader::new(input))));
        }
        _ => None,
    };
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding(encoding)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input);
    Ok(Content::Text(Box::new(BufReader::new(decoded))))
}
