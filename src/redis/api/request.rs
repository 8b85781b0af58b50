//! A command as the filter sees it.

use std::marker::PhantomData;

use redis_module::raw::{self, RedisModuleCommandFilterCtx, RedisModuleCtx};
use smallvec::SmallVec;

use super::{Ctx, Global, StrRef};

/// A detached context for the filter, which is given none. It is there while the filter is.
pub(super) static FILTER_CONTEXT: Global<*mut RedisModuleCtx> = Global::empty();

/// Many releases of Redis and Valkey leak memory each time that they are asked for more.
const MAX_ASKED_KEYS: usize = 6;

/// A command that is about to run, or to be queued. It has not been checked in any way.
pub struct Request<'a>(pub(super) *mut RedisModuleCommandFilterCtx, pub(super) PhantomData<&'a ()>);

impl<'a> Request<'a> {
    #[inline]
    pub fn word(&self, at: usize) -> Option<StrRef<'a>> {
        // SAFETY: the server returns null past the end, or a string that outlives the callback.
        unsafe {
            let word = api!(RedisModule_CommandFilterArgGet(self.0, at as i32));
            (!word.is_null()).then(|| StrRef::new(word))
        }
    }

    #[inline]
    pub fn words(&self) -> impl Iterator<Item = StrRef<'a>> {
        (0..).map_while(|at| self.word(at))
    }

    /// The number of words, the command's name included.
    #[inline]
    pub fn len(&self) -> usize {
        // SAFETY: the request is valid.
        unsafe { api!(RedisModule_CommandFilterArgsCount(self.0)) as usize }
    }

    /// Ignores case.
    pub fn word_is(&self, at: usize, expected: &str) -> bool {
        self.word(at).is_some_and(|word| word.bytes().eq_ignore_ascii_case(expected.as_bytes()))
    }

    #[inline]
    pub fn client_id(&self) -> Option<u64> {
        // SAFETY: the request is valid.
        unsafe { raw::RedisModule_CommandFilterGetClientId.map(|client_id| client_id(self.0)) }
    }

    /// What is replicated from it stays pending until `Ctx::end_unit`.
    pub fn context(&self) -> Ctx<'a> {
        let context = FILTER_CONTEXT.with(|context| *context).expect("the filter is registered");
        // SAFETY: it is freed only by `Filter::unregister`, which no callback of the filter leads to.
        unsafe { Ctx::new(context) }
    }

    /// Asks the server which of the first few arguments are keys. A command that is unknown or
    /// malformed has none.
    pub fn first_keys(&self) -> SmallVec<[StrRef<'a>; 8]> {
        let mut words: SmallVec<[_; 8]> = self.words().take(1 + MAX_ASKED_KEYS).collect();
        keys_among(&mut words).unwrap_or_default()
    }
}

/// `None` if the command is unknown, or has keys and the wrong number of words.
fn keys_among<'a>(words: &mut [StrRef<'a>]) -> Option<SmallVec<[StrRef<'a>; 8]>> {
    let mut count = 0;
    // SAFETY: the words are valid, the server checks the command's name and arity, and it does not
    // use the context.
    let places = unsafe {
        api!(RedisModule_GetCommandKeys(
            std::ptr::null_mut(),
            words.as_mut_ptr().cast(),
            words.len() as i32,
            &mut count
        ))
    };
    if places.is_null() {
        let error = std::io::Error::last_os_error().raw_os_error();
        return (!matches!(error, Some(libc::ENOENT | libc::EINVAL))).then(SmallVec::new);
    }
    // SAFETY: the array holds `count` entries.
    let found = unsafe { std::slice::from_raw_parts(places, count as usize) };
    let keys = found.iter().filter_map(|&place| words.get(place as usize).copied()).collect();
    // SAFETY: the array is ours to free.
    unsafe { api!(RedisModule_Free(places.cast())) };
    Some(keys)
}

/// The server's check of an ACL aborts on such a command. None has a key at a fixed place beyond
/// the words that the server can be asked about.
pub(super) fn lacks_words(words: &mut [StrRef<'_>]) -> bool {
    words.is_empty() || words.len() <= 1 + MAX_ASKED_KEYS && keys_among(words).is_none()
}
