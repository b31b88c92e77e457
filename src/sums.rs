//! Records of scalars that add up along a spanning tree.

/// The two largest of the agents' numbers. Like a sum, it is formed a child at a time.
#[derive(Clone, Copy, Debug)]
pub struct TopTwo(pub [f64; 2]);

impl std::ops::AddAssign<&Self> for TopTwo {
    fn add_assign(&mut self, &Self([first, second]): &Self) {
        self.0 = [self.0[0].max(first), self.0[0].min(first).max(self.0[1]).max(second)];
    }
}

macro_rules! sums {
    (
        $(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $field:ident,)* }
        $(largest { $($(#[$top_about:meta])* $top:ident,)* })? $(list { $list:ident: $length:expr })?
    ) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug)]
        pub struct $name {
            $($(#[$about])* pub $field: f64,)*
            $($($(#[$top_about])* pub $top: $crate::sums::TopTwo,)*)?
            $(pub $list: [f64; $length],)?
        }

        #[allow(dead_code, reason = "not every record travels")]
        impl $name {
            pub const ZERO: Self = Self { $($field: 0.0,)* $($($top: $crate::sums::TopTwo([0.0; 2]),)*)? $($list: [0.0; $length],)? };
            /// The number of scalars outside the list.
            pub const FIELDS: usize = size_of::<Self>() / size_of::<f64>() $(- $length)?;

            fn places(&mut self) -> impl Iterator<Item = &mut f64> {
                [$(&mut self.$field),*].into_iter() $($(.chain(&mut self.$top.0))*)? $(.chain(&mut self.$list))?
            }

            /// The first `count` scalars, in the order of the fields.
            pub fn numbers(mut self, count: usize) -> Vec<f64> {
                self.places().take(count).map(|place| *place).collect()
            }

            pub fn from_numbers(numbers: Vec<f64>) -> Self {
                let mut sums = Self::ZERO;
                sums.places().zip(numbers).for_each(|(place, number)| *place = number);
                sums
            }
        }

        impl std::ops::AddAssign<&Self> for $name {
            fn add_assign(&mut self, other: &Self) {
                $(self.$field += other.$field;)*
                $($(self.$top += &other.$top;)*)?
                $(self.$list.iter_mut().zip(&other.$list).for_each(|(sum, part)| *sum += part);)?
            }
        }
    };
}

pub(crate) use sums;
