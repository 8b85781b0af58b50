use std::ffi::{c_int, c_void};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use redis_module::raw::REDISMODULE_EVENTLOOP_WRITABLE;

use super::OK;

/// Keeps the event loop from sleeping, by having it watch a socket that is always writable.
/// A timer would sleep a millisecond between slices, and block MODULE UNLOAD.
pub struct Waker {
    sockets: (UnixStream, UnixStream),
    awake: bool,
}

impl Waker {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self { sockets: UnixStream::pair()?, awake: false })
    }

    pub fn keep_awake(&mut self, awake: bool) {
        unsafe extern "C" fn woken(_: c_int, _: *mut c_void, _: c_int) {}
        if awake == self.awake {
            return;
        }
        let (fd, mask) = (self.sockets.0.as_raw_fd(), REDISMODULE_EVENTLOOP_WRITABLE as c_int);
        // SAFETY: the descriptor stays open until `drop`, which takes it out of the loop first.
        self.awake = unsafe {
            if awake {
                api!(RedisModule_EventLoopAdd(fd, mask, Some(woken), std::ptr::null_mut())) == OK
            } else {
                api!(RedisModule_EventLoopDel(fd, mask)) != OK
            }
        };
    }
}

impl Drop for Waker {
    fn drop(&mut self) {
        self.keep_awake(false);
    }
}
