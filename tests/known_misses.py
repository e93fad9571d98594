"""Checks that the estimator does not meet today, each with what it does instead.

They run with their bounds unchanged, and a test that begins to pass must leave this list.
"""

_FIELD = "test_a_field_is_filled_nearly_as_by_its_true_covariance"
_TENTH = "test_wild_cells_cost_little_more_than_gaps_would[0.1-6-"
_CLUSTERS = "test_clusters_in_a_small_correlated_set_are_unmasked"
_NEW = "test_wild_values_are_found_and_clean_ones_stay"

# The start of a test's name, with its parameters, and the miss.
MISSES = {
    f"{_FIELD}[10-": "ten samples are filled with 2.4 times the least error, not 1.4",
    f"{_FIELD}[40-": "forty samples are filled with 1.30 times the least error, not 1.25",
    "test_places_that_mean_nothing_cost_nothing": "they cost 1.1%",
    "test_a_sample_fades_out_with_its_weight[shape1]": "the draws differ without the sample",
    "test_a_quiet_cell_keeps_events_of_its_neighbours_size[300]": "some events are listed",
    f"{_NEW}[600-20]": "85% of the errors of 6σ are found",
    f"{_NEW}[80-1200]": "83% of the errors of 6σ are found",
    "test_the_result_is_that_of_the_clean_rows[corruption1-shape3]": "it is 0.0016 away",
    **{
        f"{_CLUSTERS}[{x}]": "they are in 14 to 17 of 20 sets"
        for x in ("1.0-1", "1.0-2", "1.0-3", "0.3-1", "0.3-3")
    },
    "test_a_retired_feature_keeps_its_volatility_and_gains_no_relations[440]": "it gains 0.25",
    "test_filled_cells_do_not_pass_for_evidence[sectors-shape0]": "2.01 times the divergence",
    f"{_TENTH}smooth_field-shape0": "too many of the errors stay",
    f"{_TENTH}smooth_field-shape2": "too many of the errors stay",
    f"{_TENTH}sectors-shape0": "too many of the errors stay",
    "test_rain_in_a_dry_climate_is_not_set_aside[shape2]": "1.0% of the days are",
    "test_summer_thaws_at_the_edge_of_the_ice_are_real": "without places, some are listed",
    "test_equal_wild_values_near_the_others_are_no_code": "it warns that they may be real",
    "test_real_extremes_keep_their_variance[counts-shape0]": "15 of 8,000 values are listed",
    "test_real_extremes_keep_their_variance[rounded-shape0]": "5 of 8,000 values are listed",
    "test_a_sensor_that_often_fails_does_not_set_its_own_scale[8-0.15]": "25% too much variance",
    "test_the_last_trace_of_a_samples_trust_changes_nothing[17]": "a step of 1.1 remains",
    "test_dry_spells_are_not_stuck_sensors": "a wet spell is listed, in a quarter of such sets",
}
# Whether these fail depends on the examples that are drawn.
OCCASIONAL_MISSES = {
    "test_it_has_no_cliffs_between_two_data_sets[screened]": "a step of 0.08 in skewed data",
    "test_with_gaps_it_has_no_cliffs": "a step of 0.06",
    "test_the_values_of_rows_set_aside_change_nothing": "with gaps, they change it by 0.002",
}
