import pytest
import torch

from wlra_compress.quantization.packing import pack, unpack

# The codes 1, 0, top, 1, top - 1 at each width, worked out by hand.
EXPECTED = {
    1: [0x0D],
    2: [0x71, 0x02],
    3: [0xC1, 0x63],
    4: [0x01, 0x1F, 0x0E],
    5: [0x01, 0xFC, 0xE0, 0x01],
    6: [0x01, 0xF0, 0x07, 0x3E],
    7: [0x01, 0xC0, 0x3F, 0xE0, 0x07],
    8: [0x01, 0x00, 0xFF, 0x01, 0xFE],
}


@pytest.mark.parametrize("bits", EXPECTED)
def test_the_bytes_are_the_documented_ones(bits):
    top = 2**bits - 1
    codes = torch.tensor([[1, 0, top, 1, top - 1]] * 2, dtype=torch.uint8)
    assert pack(codes, bits).tolist() == [EXPECTED[bits]] * 2


@pytest.mark.parametrize("bits", range(1, 9))
@pytest.mark.parametrize("columns", [1, 2, 3, 7, 8, 9, 63, 64, 65, 257])
def test_each_row_is_one_little_endian_number(bits, columns):
    codes = torch.randint(2**bits, (3, columns), dtype=torch.uint8)
    packed, size = pack(codes, bits), -(-columns * bits // 8)
    for row, stored in zip(codes.tolist(), packed.tolist(), strict=True):
        number = sum(code << bits * index for index, code in enumerate(row))
        assert bytes(stored) == number.to_bytes(size, "little")
    assert torch.equal(unpack(packed, bits, columns), codes)
