//! Lines of text, however they end.

use std::io::BufRead;

use anyhow::{Context, Result, ensure};

/// A MONITOR line holds a whole value, escaped.
const MAX_LINE_LEN: usize = 64 << 20;

pub struct Lines<R> {
    input: R,
    number: u64,
    after_carriage_return: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(input: R) -> Self {
        Self { input, number: 0, after_carriage_return: false }
    }

    /// The next line that is not empty, with its number. A line ends at LF, CRLF or CR.
    pub fn next(&mut self) -> Result<Option<(u64, Vec<u8>)>> {
        let mut line = Vec::new();
        loop {
            let number = self.number + 1;
            let buffer = self.input.fill_buf().with_context(|| format!("line {number}"))?;
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let (ending, at_end) = (end.map(|at| buffer[at]), buffer.is_empty());
            let taken = end.unwrap_or(buffer.len());
            line.try_reserve(taken)
                .ok()
                .with_context(|| format!("line {number}: out of memory"))?;
            line.extend_from_slice(&buffer[..taken]);
            self.input.consume(taken + usize::from(end.is_some()));
            ensure!(
                line.len() <= MAX_LINE_LEN,
                "line {number} is longer than the limit of {MAX_LINE_LEN} bytes"
            );
            if ending.is_none() && !at_end {
                continue;
            }
            let ends_crlf = self.after_carriage_return && line.is_empty() && ending == Some(b'\n');
            self.after_carriage_return = ending == Some(b'\r');
            self.number += u64::from(!ends_crlf);
            if !line.trim_ascii().is_empty() {
                return Ok(Some((number, line)));
            } else if at_end {
                return Ok(None);
            }
            line.clear();
        }
    }
}
