"""The settings of the patch stage, each with what it trades."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PatchSettings:
    look_entries: int = 1000
    """A first look at patches covers this many held-out gaps. Fewer drop patches by chance."""
    look_rounds: int = 4
    """And takes this many rounds."""
    entries: int = 80
    """The size of a typical patch. Larger sees more structure; time grows in proportion."""
    rounds: int = 24
    """Each takes fresh patches and groups. Time grows in proportion."""
    tilings: int = 3
    """The grids of patches in a round, each from its own offset. Time grows in proportion."""
    steps: int = 3
    """Steps in a round. Grouping costs about two."""
    group_size: float = 1.0
    """A group has one to two times this many patches for each entry of a patch.

    Smaller overfits.
    """
    sparse_ratio: float = 0.3
    """Below this sample ratio patches grow, so that each still holds enough observations."""
    first_ridge: float = 1.5
    """As a share of the held-out error. Higher forgets more of the fill that it starts from."""
    last_ridge: float = 0.004
    """Lower fits finer detail, and moves too slowly to matter."""
    fastest_fall: float = 0.52
    """Of the ridge in a round. Faster reaches finer detail, unless the fill freezes first."""
    momentum: float = 0.8
    """More crosses wide gaps sooner, and carries stale groups' mistakes along."""
    stride: float = 2.3
    """The step diverges past 2(1 + the momentum)."""
    features: int = 12
    """The principal components by which patches are grouped."""
    brightness_weight: float = 0.5
    """Of the first of them. At 1, groups are alike in brightness more than in structure."""
    place_weight: float = 1.6
    """How far nearness counts as likeness. More suits video, and less suits repeating textures."""
    family_share: float = 0.3
    """A family of shapes is kept if its first rounds gain this share of the best family's gain."""
    tie: float = 0.9
    """The same share for a plentiful tensor. Lower mixes more shapes, which takes longer."""


PATCHES = PatchSettings()
