//! A reply as plain data, for code that is tested without a server.

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Integer(i64),
    Text(Vec<u8>),
    /// A map comes as its names and values in turn. Nil is an empty array.
    Array(Vec<Value>),
}

impl Value {
    pub fn integer(&self) -> Option<i64> {
        if let Self::Integer(value) = self { Some(*value) } else { None }
    }

    /// Empty unless it is a string.
    pub fn text(&self) -> &[u8] {
        if let Self::Text(text) = self { text } else { &[] }
    }

    /// Empty unless it is an array.
    pub fn elements(&self) -> &[Self] {
        if let Self::Array(elements) = self { elements } else { &[] }
    }

    pub fn field(&self, name: &str) -> Option<&Self> {
        let mut pairs = self.elements().chunks_exact(2);
        pairs.find(|pair| pair[0].text() == name.as_bytes()).map(|pair| &pair[1])
    }

    pub fn lists(&self, word: &str) -> bool {
        self.elements().iter().any(|element| element.text() == word.as_bytes())
    }
}
