//! Version 1 of a backup, which docs/formats.md describes. It is a list of commands in the server's own
//! protocol, so `redis-cli --pipe` takes it too. Reading it here runs none of them as they stand.

use std::io::{BufRead, Read};

use anyhow::{Context, Result, bail, ensure};

use crate::connection::node::Pipeline;

const TITLE: &str = "approx-evict backup ";
const VERSION: &str = "1";
const END: &[u8] = b"end of backup";
/// The server's own limit.
const MAX_WORD_BYTES: u64 = 512 << 20;
const MAX_WORDS: u64 = 7;
const MAX_LENGTH_LINE: u64 = 24;

/// A key comes back as stale as it was, so that on a full server it does not push out keys in use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Usage {
    IdleSeconds(u64),
    Frequency(u64),
}

#[derive(Clone, Debug, PartialEq)]
pub struct SavedKey {
    pub db: u32,
    pub name: Vec<u8>,
    /// In Unix time.
    pub expires_at_ms: Option<u64>,
    /// From DUMP, with its own version and checksum.
    pub payload: Vec<u8>,
    pub usage: Usage,
}

impl SavedKey {
    /// Adds `head`, and then the arguments of RESTORE.
    pub fn add_command(&self, head: &[&[u8]], pipeline: &mut Pipeline) {
        let expiry = self.expires_at_ms.unwrap_or(0).to_string();
        let (option, figure) = match self.usage {
            Usage::IdleSeconds(seconds) => ("IDLETIME", seconds.to_string()),
            Usage::Frequency(counter) => ("FREQ", counter.to_string()),
        };
        let (expiry, option, figure) = (expiry.as_bytes(), option.as_bytes(), figure.as_bytes());
        pipeline
            .add(&[head, &[&self.name, expiry, &self.payload, b"ABSTTL", option, figure]].concat());
    }
}

fn packed(words: &[&[u8]]) -> Vec<u8> {
    let mut pipeline = Pipeline::default();
    pipeline.add(words);
    pipeline.into_bytes()
}

pub fn header() -> Vec<u8> {
    packed(&[b"ECHO", format!("{TITLE}{VERSION}").as_bytes()])
}

pub fn trailer() -> Vec<u8> {
    packed(&[b"ECHO", END])
}

/// `db` is the database that the file has selected so far.
pub fn records(keys: &[SavedKey], db: &mut Option<u32>) -> Vec<u8> {
    let mut pipeline = Pipeline::default();
    for key in keys {
        if db.replace(key.db) != Some(key.db) {
            pipeline.add(&[b"SELECT", key.db.to_string().as_bytes()]);
        }
        key.add_command(&[b"RESTORE"], &mut pipeline);
    }
    pipeline.into_bytes()
}

pub struct BackupReader<R> {
    input: R,
    offset: u64,
    db: u32,
    /// Whether the last thing read was the mark that a finished run leaves.
    pub is_whole: bool,
}

fn number<T: std::str::FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

impl<R: BufRead> BackupReader<R> {
    pub fn open(input: R) -> Result<Self> {
        let mut reader = Self { input, offset: 0, db: 0, is_whole: false };
        let words = reader.command().ok().flatten().unwrap_or_default();
        let version = match &words[..] {
            [echo, title] if echo == b"ECHO" => title.strip_prefix(TITLE.as_bytes()),
            _ => None,
        };
        let version = version.context("it is not a backup of approx-evict evict")?;
        ensure!(
            version == VERSION.as_bytes(),
            "it is from a later approx-evict; restore it with that"
        );
        Ok(reader)
    }

    /// `None` at the end of the file, also if that comes within a record.
    pub fn next(&mut self) -> Result<Option<SavedKey>> {
        loop {
            let start = self.offset;
            let damaged = || format!("it is damaged at byte {start}");
            let Some(mut words) = self.command().with_context(damaged)? else { return Ok(None) };
            self.is_whole = false;
            match &mut words[..] {
                [echo, text] if echo == b"ECHO" => self.is_whole = text == END,
                [select, db] if select == b"SELECT" => {
                    self.db = number(db).with_context(damaged)?
                }
                words => return self.saved_key(words).with_context(damaged).map(Some),
            }
        }
    }

    fn saved_key(&self, words: &mut [Vec<u8>]) -> Option<SavedKey> {
        let [restore, name, expiry, payload, absolute, option, figure] = words else { return None };
        if restore != b"RESTORE" || absolute != b"ABSTTL" {
            return None;
        }
        let usage = match &option[..] {
            b"IDLETIME" => Usage::IdleSeconds(number(figure)?),
            b"FREQ" => Usage::Frequency(number(figure)?),
            _ => return None,
        };
        Some(SavedKey {
            db: self.db,
            name: std::mem::take(name),
            expires_at_ms: Some(number(expiry)?).filter(|&ms| ms > 0),
            payload: std::mem::take(payload),
            usage,
        })
    }

    fn command(&mut self) -> Result<Option<Vec<Vec<u8>>>> {
        let Some(count) = self.length(b'*', MAX_WORDS)? else { return Ok(None) };
        let mut words = Vec::new();
        for _ in 0..count {
            let Some(len) = self.length(b'$', MAX_WORD_BYTES)? else { return Ok(None) };
            let mut word = Vec::new();
            self.offset += (&mut self.input).take(len + 2).read_to_end(&mut word)? as u64;
            if (word.len() as u64) < len + 2 {
                return Ok(None);
            }
            ensure!(word.ends_with(b"\r\n"), "a word is longer than it says");
            word.truncate(len as usize);
            words.push(word);
        }
        Ok(Some(words))
    }

    /// From a line such as `$5`.
    fn length(&mut self, mark: u8, most: u64) -> Result<Option<u64>> {
        let mut line = Vec::new();
        let read = (&mut self.input).take(MAX_LENGTH_LINE).read_until(b'\n', &mut line)? as u64;
        self.offset += read;
        if !line.ends_with(b"\n") && read < MAX_LENGTH_LINE {
            return Ok(None);
        }
        let digits = line.strip_prefix(&[mark]).and_then(|rest| rest.strip_suffix(b"\r\n"));
        match digits.and_then(number) {
            Some(length) if length <= most => Ok(Some(length)),
            _ => bail!("a length is missing or too large"),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn read_all(bytes: &[u8]) -> Result<(Vec<SavedKey>, bool)> {
        let mut reader = BackupReader::open(bytes)?;
        let keys = std::iter::from_fn(|| reader.next().transpose()).collect::<Result<_>>()?;
        Ok((keys, reader.is_whole))
    }

    fn some_keys(rng: &mut SmallRng) -> Vec<SavedKey> {
        let key = |number: u64| SavedKey {
            db: rng.random_range(0..3),
            name: (0..number).map(|_| *b"a\r\n*$\xff".choose(rng).unwrap()).collect(),
            expires_at_ms: (number % 2 == 1).then_some(number),
            payload: (0..20).map(|_| rng.random()).collect(),
            usage: if number < 4 { Usage::IdleSeconds(number) } else { Usage::Frequency(number) },
        };
        (0..8).map(key).collect()
    }

    #[test]
    fn a_file_that_is_cut_anywhere_gives_the_keys_before_the_cut() {
        let keys = some_keys(&mut SmallRng::seed_from_u64(1));
        let file = [header(), records(&keys, &mut None), trailer()].concat();
        assert_eq!(read_all(&file).unwrap(), (keys.clone(), true));
        for len in header().len()..file.len() {
            let whole =
                |count: &usize| header().len() + records(&keys[..*count], &mut None).len() <= len;
            let count = (0..=keys.len()).rfind(whole).unwrap();
            assert_eq!(read_all(&file[..len]).unwrap(), (keys[..count].to_vec(), false));
        }
    }

    #[test]
    fn nothing_but_a_backups_own_commands_is_read() {
        let restore = [&b"RESTORE"[..], b"k", b"0", b"v", b"REPLACE", b"FREQ", b"1"];
        for foreign in [packed(&[b"FLUSHALL"]), packed(&restore), b"*1\r\n$99999999999\r\n".into()]
        {
            let error = read_all(&[header(), foreign].concat()).unwrap_err();
            assert!(error.to_string().contains("damaged at byte 42"), "{error}");
        }
        assert!(read_all(b"REDIS0011").is_err());
        let later = packed(&[b"ECHO", b"approx-evict backup 2"]);
        assert!(read_all(&later).unwrap_err().to_string().contains("later"));
    }
}
