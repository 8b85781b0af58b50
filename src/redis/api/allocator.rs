use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::c_void;
use std::sync::OnceLock;

use redis_module::raw;

/// Allocates from the server, so that the module counts in `used_memory`, or from the system in a
/// process that is no server. The first allocation decides, for good.
pub struct Allocator;

#[derive(Clone, Copy)]
struct Server {
    alloc: unsafe extern "C" fn(usize) -> *mut c_void,
    realloc: unsafe extern "C" fn(*mut c_void, usize) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void),
}

/// The server promises no more than this.
const SERVER_ALIGN: usize = 8;

/// Rust asks only 8-byte alignment for a panic's record, which an unwinder in C takes to have 16, as
/// `malloc` gives. The server's jemalloc gives that only to sizes that are multiples of it.
#[inline]
fn padded(size: usize) -> usize {
    size.next_multiple_of(16)
}

#[inline]
fn server(layout: Layout) -> Option<Server> {
    static CHOICE: OnceLock<Option<Server>> = OnceLock::new();
    let choice = CHOICE.get_or_init(|| {
        // SAFETY: these are null until `RedisModule_Init`, which is the first thing that a load
        // does, and constant after it.
        let (alloc, realloc, free) =
            unsafe { (raw::RedisModule_Alloc, raw::RedisModule_Realloc, raw::RedisModule_Free) };
        Some(Server { alloc: alloc?, realloc: realloc?, free: free? })
    });
    choice.filter(|_| layout.align() <= SERVER_ALIGN)
}

// SAFETY: both allocators meet the contract, and `server` gives one answer for one alignment, so
// a block always goes back to the allocator that made it.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe {
            server(layout)
                .map_or_else(|| System.alloc(layout), |s| (s.alloc)(padded(layout.size())).cast())
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe {
            server(layout).map_or_else(|| System.dealloc(block, layout), |s| (s.free)(block.cast()))
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe {
            match server(layout) {
                Some(server) => (server.realloc)(block.cast(), padded(size)).cast(),
                None => System.realloc(block, layout, size),
            }
        }
    }
}
