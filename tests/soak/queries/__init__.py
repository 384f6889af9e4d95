"""Put questions to a set, and judge the answers by the promises."""

from tests.soak.queries import extents, inclusion, measures, points

# Each question, with how often it is drawn. The slow ones are drawn less.
QUESTIONS = {
    extents.support: 8,
    extents.support_batch: 3,
    extents.support_point: 3,
    extents.bounding_box: 2,
    points.contains_member: 8,
    points.contains_outsider: 8,
    points.contains_batch: 3,
    points.distance: 2,
    points.nearest_point: 1,
    points.distance_to_set: 0.3,
    points.sample: 0.5,
    measures.leaves: 0.7,
    measures.vertices: 1.5,
    measures.halfspaces: 1,
    measures.chebyshev_ball: 0.3,
    measures.volume: 1,
    measures.estimate_volume: 0.2,
    inclusion.against_cover: 1,
}
# Enough that asking costs more than drawing and building.
QUESTIONS_A_SET = 16


def examine(script, truth, count=QUESTIONS_A_SET):
    extents.is_empty(script, truth)
    if not truth.cells:
        extents.of_empty_set(script, truth)
        return
    for question in script.rng.choices(list(QUESTIONS), QUESTIONS.values(), k=count):
        question(script, truth)
