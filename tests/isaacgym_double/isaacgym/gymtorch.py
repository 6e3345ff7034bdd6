"""Tensors cross the API as descriptors, which share memory with a contiguous PyTorch tensor."""

import torch

from .gymapi import Tensor, rule


def wrap_tensor(descriptor):
    rule(isinstance(descriptor, Tensor), "wrap_tensor takes a tensor descriptor")
    return torch.from_numpy(descriptor.array)


def unwrap_tensor(tensor):
    rule(tensor.is_contiguous(), "a tensor must be contiguous")
    rule(tensor.dtype == torch.float32, "a tensor must hold float32")
    return Tensor(tensor.numpy())
