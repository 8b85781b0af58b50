//! Tells words from random letters, such as a session id that happens to have no digit.

/// For each letter, those that commonly follow it in English. They are under two in five of all pairs.
#[rustfmt::skip]
const FOLLOWERS: [&str; 26] = [
    "bcdfgiklmnprstuvwxy", "aeijlorsuy", "acehiklorstuy", "adeilorsuy", "abcdefglmnpqrstvwxy",
    "aefilortu", "aeghilnorsu", "aeiortu", "abcdefglmnoprstvxz", "aeou", "aeis", "adeilostuy",
    "abeimopsu", "acdefgiknostuvy", "abcdfgklmnoprstuvw", "adehiloprstu", "u", "acdegikmnorstuvy",
    "acehikopstuy", "acehiorstuy", "abcdegilmnprst", "aeio", "aehinos", "pt", "elmps", "aei",
];
/// No word is longer, though several in camel case may be.
const MAX_LETTERS: usize = 20;

/// Whether four in five pairs of these ASCII letters are common ones. Random letters pass once in
/// nine times at a length of 6, and about once in a hundred at 12.
pub(super) fn reads_as_words(letters: &[u8]) -> bool {
    let words = || letters.chunk_by(|a, b| !(a.is_ascii_lowercase() && b.is_ascii_uppercase()));
    let is_common = |pair: &&[u8]| {
        let followers = FOLLOWERS[usize::from(pair[0].to_ascii_lowercase() - b'a')];
        followers.as_bytes().contains(&pair[1].to_ascii_lowercase())
    };
    let pairs = || words().flat_map(|word| word.windows(2));
    words().all(|word| word.len() <= MAX_LETTERS)
        && words().count() * 3 <= letters.len()
        && pairs().filter(is_common).count() * 5 >= pairs().count() * 4
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn names_pass_and_random_letters_seldom_do() {
        for name in ["userRecommendationsCache", "notifications", "SHOPPINGCART", "einstellungen"] {
            assert!(reads_as_words(name.as_bytes()), "{name}");
        }
        let mut rng = SmallRng::seed_from_u64(1);
        for (len, most) in [(6, 1300), (12, 130), (21, 0)] {
            let mut random = || (0..len).map(|_| rng.random_range(b'a'..=b'z')).collect::<Vec<_>>();
            let passed = (0..10_000).filter(|_| reads_as_words(&random())).count();
            assert!(passed <= most, "{passed} of length {len}");
        }
    }
}
