"""Whether geosgpl's ids are h3's, at every resolution and in the hardest places.

Prints a line of docs/performance.md.

python tests/benchmarks/indexing.py
"""

from reference.h3_indexing import differences, hard_points

if __name__ == "__main__":
    total = wrong = 0
    for resolution in range(16):
        for lon, lat in hard_points(resolution, 1_000_000).values():
            total += len(lon)
            wrong += differences(lon, lat, resolution)
    print(f"Of {total:,} points, {wrong[0]:,} differ from h3ronpy and {wrong[1]:,} from h3.")
    print(f"Of those, {wrong[2]:,} are over a micrometre from the cell that geosgpl gives.")
