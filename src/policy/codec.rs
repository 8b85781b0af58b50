//! Little-endian fields in a stream that ends with its CRC-32.

use std::io::{self, Read, Write};

use crc32fast::Hasher;

/// Above any count of reuses or ticks, and low enough that sums of them stay finite.
const MAX_AMOUNT: f32 = 1e30;

pub fn check(holds: bool, fault: &str) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::Error::new(io::ErrorKind::InvalidData, fault)) }
}

pub struct Encoder<W>(W, Hasher);

impl<W: Write> Encoder<W> {
    pub fn new(out: W) -> Self {
        Self(out, Hasher::new())
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.1.update(bytes);
        self.0.write_all(bytes)
    }

    pub fn u32(&mut self, value: u32) -> io::Result<()> {
        self.bytes(&value.to_le_bytes())
    }

    pub fn u64(&mut self, value: u64) -> io::Result<()> {
        self.bytes(&value.to_le_bytes())
    }

    pub fn f64(&mut self, value: f64) -> io::Result<()> {
        self.u64(value.to_bits())
    }

    pub fn amount(&mut self, value: f32) -> io::Result<()> {
        self.u32(value.to_bits())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.0.write_all(&self.1.finalize().to_le_bytes())?;
        self.0.flush()
    }
}

pub struct Decoder<R>(R, Hasher);

impl<R: Read> Decoder<R> {
    pub fn new(from: R) -> Self {
        Self(from, Hasher::new())
    }

    pub fn bytes<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        match self.0.read_exact(&mut bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                check(false, "cut short")?
            }
            outcome => outcome?,
        }
        self.1.update(&bytes);
        Ok(bytes)
    }

    pub fn u32(&mut self) -> io::Result<u32> {
        self.bytes().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> io::Result<u64> {
        self.bytes().map(u64::from_le_bytes)
    }

    pub fn f64(&mut self) -> io::Result<f64> {
        let value = f64::from_bits(self.u64()?);
        check(value.is_finite(), "an impossible time").map(|()| value)
    }

    pub fn amount(&mut self) -> io::Result<f32> {
        let value = f32::from_bits(self.u32()?);
        check((0.0..=MAX_AMOUNT).contains(&value), "an impossible count").map(|()| value)
    }

    pub fn finish(mut self) -> io::Result<()> {
        let expected = self.1.clone().finalize();
        check(self.u32()? == expected, "wrong checksum")?;
        check(self.0.read(&mut [0])? == 0, "trailing bytes")
    }
}
