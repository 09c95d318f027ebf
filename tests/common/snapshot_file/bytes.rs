//! The notation of docs/format.md. Reading panics on malformed bytes, since only honest files are read.

pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn take(&mut self, len: u64) -> &'a [u8] {
        self.0.split_off(..len as usize).unwrap()
    }

    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        self.take(N as u64).try_into().unwrap()
    }

    pub fn u64(&mut self) -> u64 {
        u64::from_le_bytes(self.array())
    }

    pub fn var(&mut self) -> u64 {
        let [byte] = self.array();
        if byte < 0x80 { byte.into() } else { u64::from(byte - 0x80) + (self.var() << 7) }
    }

    pub fn sized(&mut self) -> Vec<u8> {
        let len = self.var();
        self.take(len).to_vec()
    }

    pub fn section(&mut self) -> Self {
        let len = self.u64();
        Self(self.take(len))
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.var()).map(|_| item(self)).collect()
    }

    /// The items of each section, up to an empty one.
    pub fn sections<T>(&mut self, mut item: impl FnMut(&mut Self) -> T) -> Vec<Vec<T>> {
        std::iter::repeat_with(|| self.section().all(&mut item)).take_while(|items| !items.is_empty()).collect()
    }

    /// Items up to the end of the input.
    pub fn all<T>(&mut self, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| item(self))).collect()
    }
}

#[derive(Default)]
pub struct Output(pub Vec<u8>);

impl Output {
    pub fn offset(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn u64(&mut self, number: u64) -> &mut Self {
        self.bytes(&number.to_le_bytes())
    }

    pub fn var(&mut self, number: u64) -> &mut Self {
        if number < 0x80 { self.bytes(&[number as u8]) } else { self.bytes(&[number as u8 | 0x80]).var(number >> 7) }
    }

    pub fn vars(&mut self, numbers: &[u64]) -> &mut Self {
        numbers.iter().fold(self, |out, &number| out.var(number))
    }

    pub fn list(&mut self, numbers: &[u64]) -> &mut Self {
        self.var(numbers.len() as u64).vars(numbers)
    }

    pub fn sized(&mut self, bytes: &[u8]) -> &mut Self {
        self.var(bytes.len() as u64).bytes(bytes)
    }

    pub fn section(&mut self, bytes: &[u8]) -> &mut Self {
        self.u64(bytes.len() as u64).bytes(bytes)
    }
}
