"""Draws the README's animation, and one for each environment id, with the package's own renderer.

python scripts/draw_animations.py    # rewrites the GIF files in docs/images
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

import serveralloc as sa
from serveralloc.envs.rendering import Scene, render
from serveralloc.mdp.actions import EFFECTS

IMAGES = Path(__file__).parent.parent / "docs" / "images"
POOL = sa.leaderboard.SCENARIOS["pool"]
SEED = 0

# The README's animation has a frame for each quarter of a mean service time.
FRAME_TIME, FRAMES = 0.25, 160
# The renderer's picture is empty to the right of this width, for a pool of this size.
PANEL_WIDTH, HEADER_HEIGHT, MARGIN = 570, 76, 6


def save(frames: list[Image.Image], name: str, milliseconds: int) -> None:
    """Write a looping GIF. The frames share one palette, so that only their changes are stored."""
    strip = Image.fromarray(np.vstack(frames))
    palette = strip.quantize(48, Image.Quantize.MAXCOVERAGE)
    first, *rest = (x.quantize(palette=palette, dither=Image.Dither.NONE) for x in frames)
    path = IMAGES / f"{name}.gif"
    first.save(path, save_all=True, append_images=rest, duration=milliseconds, loop=0)
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


def over_time(policy: Callable) -> Iterator[tuple[np.ndarray, float]]:
    """The picture and the total cost at regular times. All policies meet the same requests."""
    env = gym.make("ServerAllocTrace-v0", system=POOL, arrivals="exponential")
    observation, _ = env.reset(seed=SEED)
    frame, total_cost, event = 1, 0.0, None
    while frame <= FRAMES:
        before = observation.astype(int)
        observation, reward, _, _, info = env.step(policy(observation))
        # Between two events, the servers are as the action left them.
        scene = Scene(POOL, before + np.array([0, *EFFECTS[info["action"]]]), event, None)
        while frame <= FRAMES and frame * FRAME_TIME < info["time"]:
            elapsed = 1 - (info["time"] - frame * FRAME_TIME) / info["duration"]
            yield render("rgb_array", scene), total_cost - reward * elapsed
            frame += 1
        total_cost, event = total_cost - reward, info["event"]


def panels(title: str, policy: Callable) -> Iterator[Image.Image]:
    """One half of each frame of the README's animation."""
    long_run = sa.evaluate(policy, POOL).objective
    for pixels, total_cost in over_time(policy):
        if (pixels[:, PANEL_WIDTH:] != 255).any():
            raise ValueError("PANEL_WIDTH would cut off a part of the picture")
        panel = Image.new("RGB", (PANEL_WIDTH, HEADER_HEIGHT + len(pixels)), "white")
        panel.paste(Image.fromarray(pixels), (0, HEADER_HEIGHT))
        draw = ImageDraw.Draw(panel)
        draw.text((16, 10), title, "#222222", ImageFont.load_default(24))
        costs = f"Long-run cost: {long_run:.2f} per unit of time.   Paid so far: {total_cost:.0f}"
        draw.text((16, 44), costs, "#222222", ImageFont.load_default(19))
        draw.rectangle((0, 0, panel.width - 1, panel.height - 1), outline="#999999")
        yield panel


def side_by_side() -> list[Image.Image]:
    """The optimal policy and a simple one, on the same requests."""
    left = panels("The optimal policy", sa.solve(POOL).policy)
    right = panels("A simple policy: release each idle server", sa.baselines.OffWhenIdle())
    frames = []
    for one, other in zip(left, right, strict=True):
        frame = Image.new("RGB", (2 * one.width + MARGIN, one.height), "white")
        frame.paste(one, (0, 0))
        frame.paste(other, (one.width + MARGIN, 0))
        frames.append(frame)
    return frames


def episode(env: gym.Env, steps: int, every: int = 1, **options: object) -> list[Image.Image]:
    """The environment's own pictures while the optimal policy plays, one for `every` steps."""
    env.reset(seed=SEED, options=options)
    policy, frames = sa.solve(env.unwrapped.system).policy, []
    for step in range(1, steps + 1):
        env.step(policy(env.unwrapped.state))
        if step % every == 0:
            frames.append(Image.fromarray(env.render()))
    return frames


def each_environment() -> Iterator[tuple[str, list[Image.Image]]]:
    """Each id with its frames."""
    for env_id, keywords, steps, every in [
        ("ServerAlloc-v0", {}, 80, 1),
        ("ServerAllocTwoSite-v0", {}, 80, 1),
        ("ServerAllocShaped-v0", {"scenario": "pool"}, 80, 1),
        ("ServerAllocBursty-v0", {"phase_visible": True}, 800, 8),
        ("ServerAllocTrace-v0", {"scenario": "pool"}, 100, 1),
    ]:
        yield env_id, episode(gym.make(env_id, render_mode="rgb_array", **keywords), steps, every)
    env = gym.make("ServerAllocContextual-v0", render_mode="rgb_array")
    episodes = [episode(env, 60, 2, context=f"context-{number}") for number in (1, 3, 6)]
    yield "ServerAllocContextual-v0", [frame for frames in episodes for frame in frames]


if __name__ == "__main__":
    save(side_by_side(), "optimal-and-simple", milliseconds=160)
    for env_id, frames in each_environment():
        save(frames, env_id, milliseconds=300)
